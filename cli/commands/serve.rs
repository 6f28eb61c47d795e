use std::sync::Arc;

use clap::Args;
use keyvouch_broker::{LogFormat, Server, ServiceRole};
use keyvouch_client::Result;
use keyvouch_host::SystemClock;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use super::host::SettingsFlags;
use crate::{
    output::{Output, note},
    progress::stop_signal,
};

const SIGXFSZ: i32 = 25;

#[derive(Args)]
pub(crate) struct Serve {
    /// Replace the first admin token, and write the new one to admin.token
    #[arg(long)]
    reset_admin_token: bool,
    /// Be only the `verifier`, only the `broker` that releases keys, or `both` [default: both]
    #[arg(long, hide_possible_values = true)]
    role: Option<ServiceRole>,
    #[command(flatten)]
    settings: SettingsFlags,
}

impl Serve {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let mut settings = self.settings.read()?;
        settings.role = self.role.or(settings.role);
        // Only our own events: a library's may hold what a request did.
        let ours = Targets::new().with_target("keyvouch", settings.log_level()?);
        let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
        let log = match settings.log_format {
            Some(LogFormat::Json) => log.json().flatten_event(true).with_span_list(false).boxed(),
            _ => log.boxed(),
        };
        tracing_subscriber::registry().with(log).with(ours).init();
        let is_json = matches!(settings.log_format, Some(LogFormat::Json));
        let tell = |text: String| if is_json { tracing::info!("{text}") } else { note(text) };

        keyvouch_host::allow_many_files();
        // Under a limit on file sizes, a write then fails as it would on a full disk.
        let _survive = signal(SignalKind::from_raw(SIGXFSZ));
        let stop = stop_signal()?;
        let server = Server::start(settings, self.reset_admin_token, Arc::new(SystemClock)).await?;
        let (url, pin) = (server.url(), server.pin());
        output.result(&json!({ "url": url, "pin": pin }), |_| {
            format!("Listening on {url}\nConsole {url}/console\nPin {pin}")
        })?;
        match server.dev_env() {
            Some(file) => tell(format!(
                "This is a dev broker: it trusts its own simulators. To use it: source {}",
                file.display()
            )),
            None if server.token_file().exists() => {
                tell(format!("The admin token is in {}", server.token_file().display()))
            }
            None => {}
        }
        stop.await;
        server.stop().await
    }
}
