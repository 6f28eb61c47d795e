//! Examines what `serve` would find with the same settings. It founds no deployment, and asks no vendor.

use std::sync::Arc;

use keyvouch_protocol::{
    Clock, Result, Secret, Timestamp, admin::AuditQuery, finding::Report, limits::CLOCK_SKEW,
};
use keyvouch_storage::Roots;

use crate::{
    Settings,
    broker::{Broker, Opening},
    data_dir::DataDir,
    settings::Config,
    tls::Certificate,
};

const SOON: u64 = 14 * 86_400;
const CONFIGURATION: &str = "Correct the setting; docs/configuration.md lists them.";
const ROOT: &str = "Check the root key's file and its mode, or the way to its Vault or HSM.";

/// It stops at a failure that the later checks depend on.
pub async fn examine(settings: Result<Settings>, clock: Arc<dyn Clock>, report: &mut Report) -> Option<()> {
    let config = report.need("configuration", settings.and_then(Settings::resolve), CONFIGURATION)?;
    let now = clock.now();
    configuration(&config, now, report);

    let dir = report.need("database", DataDir::at(&config.data_dir), CONFIGURATION)?;
    report.need("database", dir.check_usable(), "Give this user the directory, or choose another.")?;
    let roots = report.need(
        "root key",
        config.roots(Arc::clone(&clock)),
        "Correct the roots file; docs/root-keys.md gives its format.",
    )?;
    report.need("database", dir.check_database(config.database.is_some()), CONFIGURATION)?;
    let mut deployment = None;
    if config.database.is_some() || dir.database().exists() {
        let fix = "Check the database's URL, that its server runs, and this user's rights.";
        let database = report.need("database", config.connect(&dir).await, fix)?;
        deployment = report.need("database", database.deployment().await, fix)?;
        database.close().await;
    }
    let Some(deployment) = deployment else {
        report.need("database", dir.check_pin(None), CONFIGURATION)?;
        report
            .need("root key", first_root(&config, &roots).await, ROOT)
            .inspect(|found| report.ok("root key", found));
        report.warn(
            "database",
            "there is no deployment yet",
            "`keyvouch serve` founds one. If one should be here, check --data-dir and --database.",
        );
        return None;
    };
    report.ok(
        "database",
        if config.database.is_some() {
            "it answers, and holds a deployment".into()
        } else {
            dir.database().display().to_string()
        },
    );

    if deployment.dev && !config.dev {
        report.warn(
            "configuration",
            "this deployment was made with --dev",
            "`serve` needs --dev for it. Real keys need another data directory.",
        );
    } else if config.dev && !deployment.dev {
        report.fail(
            "configuration",
            "this deployment was made without --dev",
            "Leave out --dev, or use another data directory.",
        );
    }

    let root = &deployment.root.name;
    report.need("root key", roots.probe(root).await, ROOT)?;
    let broker = report.need("root key", Broker::open(config, &dir, clock, Opening::Existing).await, ROOT)?;
    report.need("database", dir.check_pin(Some(broker.pin)), CONFIGURATION);
    let examined = stored(&broker, root, now, report).await;
    report.need("database", examined, "Read the database server's log.");
    for (name, verifier) in broker.config.issuers.remote() {
        report
            .need(
                "issuer",
                verifier.trust().await.map_err(|error| error.about(name)),
                "Check the issuer's URL.",
            )
            .inspect(|_| report.ok("issuer", format!("{name} answers under its pin")));
    }
    broker.store.close().await;
    Some(())
}

async fn first_root(config: &Config, roots: &Roots) -> Result<String> {
    let root = config.first_root(roots)?;
    let (keeper, key) = roots.keeper(&root)?;
    if !keeper.has(&key).await? {
        return Ok(format!("`{root}` has no key yet, and `serve` would make one"));
    }
    roots.probe(&root).await.map(|()| format!("`{root}` works"))
}

fn configuration(config: &Config, now: Timestamp, report: &mut Report) {
    if config.dev {
        report.warn(
            "configuration",
            "this is a dev broker, which believes simulators",
            "Use another data directory, without --dev, for real keys.",
        );
    } else {
        report.ok("configuration", format!("it would listen on {}", config.listen));
    }
    report.need("memory", Secret::random(32).locked(), "Raise `ulimit -l`, or LimitMEMLOCK in the unit.");
    let loaded =
        config.tls.as_ref().and_then(|files| report.need("tls", Certificate::load(files), CONFIGURATION));
    let renew = "Renew it. The broker reloads the files by itself.";
    match loaded.and_then(|certificate| certificate.expires()) {
        Some(at) if at < now => report.fail("tls", format!("the certificate expired at {at}"), renew),
        Some(at) if at < now.plus(SOON) => {
            report.warn("tls", format!("the certificate expires at {at}"), renew)
        }
        Some(at) => report.ok("tls", format!("the certificate lasts until {at}")),
        None => {}
    }
}

async fn stored(broker: &Broker, root: &str, now: Timestamp, report: &mut Report) -> Result<()> {
    let store = &broker.store;
    match store.root_status(now).await?.pending.values().sum::<u64>() {
        0 => report.ok("root key", format!("`{root}` opens the deployment, whose pin is {}", broker.pin)),
        count => report.warn(
            "root key",
            format!("{count} keys are not yet under `{root}`"),
            "Run `keyvouch root resume`, and keep the earlier root until it ends.",
        ),
    }

    let mut latest = AuditQuery::default();
    latest.newest_first = true;
    let recorded =
        store.audit_records(&latest).await?.items.first().map(|record| record.time).unwrap_or_default();
    let set = "Set the clock, and run an NTP client.";
    match store.database().time().await? {
        Some(theirs) if !theirs.is_within(CLOCK_SKEW / 2, now) => {
            report.fail("clock", format!("it is {now} here, and {theirs} at the database"), set)
        }
        _ if now.plus(CLOCK_SKEW) < recorded => {
            report.fail("clock", format!("it is {now}, before the newest audit record at {recorded}"), set)
        }
        Some(_) => report.ok("clock", format!("{now}, which agrees with the database's")),
        None => report.ok("clock", format!("{now}, which is not before any audit record")),
    }

    let refresh = "Let the broker reach the vendor, or import a new bundle as docs/endorsements.md says.";
    match store.first_expiry("", now).await? {
        Some(at) if at < now => report.fail("endorsements", format!("one expired at {at}"), refresh),
        Some(at) if at < now.plus(SOON / 7) => {
            report.warn("endorsements", format!("one expires at {at}"), refresh)
        }
        Some(at) => report.ok("endorsements", format!("all hold until {at}")),
        None => report.ok("endorsements", "none is in use"),
    }
    Ok(())
}
