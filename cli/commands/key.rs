//! Keys and secrets, for administrators.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use keyvouch_client::{
    Result,
    api::{Accept, CreateKey, KeyInfo, KeyType, PutSecret, UpdateKey},
};
use keyvouch_host::{read_secret, read_text};
use keyvouch_protocol::limits;

use super::all;
use crate::{
    arguments::parse,
    connect::Operator,
    output::{Output, fields, joined},
};

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Create a key, which wraps data keys and never leaves the broker
    Create {
        /// The key's name: NAME or NAMESPACE/NAME
        name: String,
        /// A reference whose guests may use it. Repeat the flag for several
        #[arg(long, required = true, value_name = "REFERENCE", value_delimiter = ',')]
        allow: Vec<String>,
        /// The kind of key
        #[arg(long = "type", value_name = "TYPE", default_value = "aes256", value_parser = parse::<KeyType>)]
        kind: KeyType,
        #[command(flatten)]
        rules: RuleFlags,
    },
    /// List keys and secrets
    List,
    /// Show a key and who may use it
    Show(Named),
    /// Change who may use a key or a secret
    #[command(arg_required_else_help = true)]
    Update {
        /// The key
        name: String,
        /// Also allow this reference
        #[arg(long, value_name = "REFERENCE", value_delimiter = ',')]
        allow: Vec<String>,
        /// Stop allowing this reference
        #[arg(long, value_name = "REFERENCE", value_delimiter = ',')]
        disallow: Vec<String>,
        #[command(flatten)]
        rules: RuleFlags,
        /// Undo an --accept
        #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = parse::<Accept>)]
        refuse: Vec<Accept>,
        /// Remove the Rego policy
        #[arg(long, conflicts_with = "policy")]
        remove_policy: bool,
    },
    /// Add a version for new EDEKs. Older ones still open
    Rotate(Named),
    /// Refuse every use of a key until it is enabled
    Disable(Named),
    /// Undo `disable`
    Enable(Named),
}

#[derive(Subcommand)]
pub(crate) enum SecretCommand {
    /// Store a file's bytes as a secret, or as its next version. `keyvouch key` manages it from then on
    Put {
        /// The secret's name: NAME or NAMESPACE/NAME
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
        /// A reference whose guests may fetch it. Repeat the flag for several
        #[arg(long, required = true, value_name = "REFERENCE", value_delimiter = ',')]
        allow: Vec<String>,
        #[command(flatten)]
        rules: RuleFlags,
    },
}

#[derive(Args)]
pub(crate) struct Named {
    /// The key
    name: String,
}

#[derive(Args)]
pub(crate) struct RuleFlags {
    /// Relax a built-in gate for this key: software, simulated, debug or tcb:STATUS
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = parse::<Accept>)]
    accept: Vec<Accept>,
    /// A Rego policy that narrows access further
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

impl RuleFlags {
    fn read(self) -> Result<(Vec<Accept>, Option<String>)> {
        Ok((self.accept, self.policy.as_deref().map(read_text).transpose()?))
    }
}

impl Key {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let (admin, mut change) = (&operator.admin, UpdateKey::default());
        let name = match self {
            Self::Create { name, allow, kind, rules } => {
                let mut request = CreateKey::new(operator.name(&name)?, allow);
                request.kind = kind;
                (request.accept, request.policy) = rules.read()?;
                return output.result(&admin.create_key(&request).await?, describe);
            }
            Self::List => {
                let keys = all(operator, async |query| admin.keys(query).await).await?;
                return output.rows(
                    Some(&["NAME", "TYPE", "VERSION", "STATE", "ALLOWS", "ACCEPTS"]),
                    &keys,
                    |key| summary(key).into_iter().map(|(_, value)| value).collect(),
                );
            }
            Self::Show(Named { name }) => {
                return output.result(&admin.key(&operator.name(&name)?).await?, describe);
            }
            Self::Update { name, allow, disallow, rules, refuse, remove_policy } => {
                (change.allow, change.disallow, change.refuse, change.remove_policy) =
                    (allow, disallow, refuse, remove_policy);
                (change.accept, change.policy) = rules.read()?;
                name
            }
            Self::Rotate(Named { name }) => {
                change.rotate = true;
                name
            }
            Self::Disable(Named { name }) => {
                change.enabled = Some(false);
                name
            }
            Self::Enable(Named { name }) => {
                change.enabled = Some(true);
                name
            }
        };
        output.result(&admin.update_key(&operator.name(&name)?, &change).await?, describe)
    }
}

impl SecretCommand {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let Self::Put { name, file, allow, rules } = self;
        let mut request = PutSecret::new(operator.name(&name)?, &read_secret(&file, limits::SECRET)?, allow);
        (request.accept, request.policy) = rules.read()?;
        output.result(&operator.admin.put_secret(&request).await?, describe)
    }
}

fn summary(key: &KeyInfo) -> [(&'static str, String); 6] {
    [
        ("name", key.name.to_string()),
        ("type", key.kind.to_string()),
        ("version", key.version.to_string()),
        ("state", if key.enabled { "enabled" } else { "disabled" }.into()),
        ("allows", joined(key.rules.allow.iter().map(|reference| &reference.name))),
        ("accepts", joined(&key.rules.accept)),
    ]
}

fn describe(key: &KeyInfo) -> String {
    let policy =
        key.rules.policy.as_ref().map(|source| format!("policy\n\n{}", source.replace('\t', "    ")));
    fields(summary(key).into_iter().chain([("created", key.created.to_string())]))
        + &policy.unwrap_or_default()
}
