//! Keys and secrets, for administrators.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use keyvouch_client::{
    Result,
    api::{Accept, CreateKey, KeyInfo, KeyType, PutSecret, SecretText, UpdateKey},
};
use keyvouch_host::{read_secret, read_text};
use keyvouch_protocol::limits;

use super::{
    all,
    key_inspect::{Inspect, show_version},
};
use crate::{
    arguments::{duration, parse},
    connect::Operator,
    output::{Output, fields, joined},
};

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Create a key or a key pair, which never leaves the broker
    Create {
        #[command(flatten)]
        new: NewKey,
        /// Have this Vault or HSM from the broker's roots file make and hold it
        #[arg(long, value_name = "ROOT")]
        held_in: Option<String>,
    },
    /// Create a key from material that you have
    Import {
        #[command(flatten)]
        new: NewKey,
        /// 32 bytes (raw, hex or base64) for aes256, or a private key as PEM or DER; - is standard input
        file: PathBuf,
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
        /// Rotate it this often, counted from now; 0 stops that
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        rotate_every: Option<u64>,
    },
    /// Add a version for new EDEKs and signatures. Older ones still work
    Rotate(Named),
    /// Refuse every use of a key, or of one version, until it is enabled
    Disable(Versioned),
    /// Undo `disable`
    Enable(Versioned),
    /// Disable a key or one version now, and erase it for good after a waiting period
    Destroy {
        #[command(flatten)]
        which: Versioned,
        /// For how long `cancel-destroy` can still save it
        #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = duration)]
        waiting_period: u64,
    },
    /// Call off a destruction. The key or version stays disabled
    CancelDestroy(Versioned),
    /// Have every agent that holds a key attest and ask for it again
    Reattest(Named),
    #[command(flatten)]
    Inspect(Inspect),
}

#[derive(Args)]
pub(crate) struct NewKey {
    /// The key's name: NAME or NAMESPACE/NAME
    name: String,
    /// A reference whose guests may use it. Repeat the flag for several
    #[arg(long, required = true, value_name = "REFERENCE", value_delimiter = ',')]
    allow: Vec<String>,
    /// aes256, ed25519, ecdsa-p256, ecdsa-p384, rsa-pss-BITS, rsa-oaep-BITS, hpke-x25519, hpke-p384 or identity
    #[arg(long = "type", value_name = "TYPE", default_value = "aes256", value_parser = parse::<KeyType>)]
    kind: KeyType,
    #[command(flatten)]
    rules: RuleFlags,
    /// Rotate it this often, such as 90d
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    rotate_every: Option<u64>,
}

#[derive(Subcommand)]
pub(crate) enum SecretCommand {
    /// Store a file's bytes as a secret, or as its next version. `keyvouch key` manages it from then on
    Put {
        /// The secret's name: NAME or NAMESPACE/NAME
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
        /// A reference whose guests may fetch it. Repeat the flag for several. These replace any that it had
        #[arg(long, required = true, value_name = "REFERENCE", value_delimiter = ',')]
        allow: Vec<String>,
        #[command(flatten)]
        rules: RuleFlags,
    },
}

#[derive(Args)]
pub(crate) struct Named {
    /// The key
    pub(super) name: String,
}

#[derive(Args)]
pub(crate) struct Versioned {
    /// The key
    pub(super) name: String,
    /// One version of it
    #[arg(long, value_name = "NUMBER")]
    pub(super) key_version: Option<u32>,
}

impl NewKey {
    fn read(self, operator: &Operator) -> Result<CreateKey> {
        let mut request = CreateKey::new(operator.name(&self.name)?, self.allow);
        (request.kind, request.rotate_every) = (self.kind, self.rotate_every);
        (request.accept, request.policy) = self.rules.read()?;
        Ok(request)
    }
}

#[derive(Args)]
pub(crate) struct RuleFlags {
    /// Relax a built-in gate for this key: software, simulated, debug, kbs, issuer:NAME or tcb:STATUS[@UNTIL]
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
        let whole = |name| Versioned { name, key_version: None };
        let Versioned { name, key_version } = match self {
            Self::Inspect(command) => return command.run(operator, output).await,
            Self::Create { new, held_in } => {
                let mut request = new.read(operator)?;
                request.held_in = held_in;
                return output.result(&admin.create_key(&request).await?, describe);
            }
            Self::Import { new, file } => {
                let mut request = new.read(operator)?;
                request.material = Some(SecretText::base64(&read_secret(&file, limits::SECRET)?));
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
            Self::Update { name, allow, disallow, rules, refuse, remove_policy, rotate_every } => {
                (change.allow, change.disallow, change.refuse, change.remove_policy) =
                    (allow, disallow, refuse, remove_policy);
                (change.accept, change.policy) = rules.read()?;
                change.rotate_every = rotate_every;
                whole(name)
            }
            Self::Reattest(Named { name }) => whole(name),
            Self::Rotate(Named { name }) => {
                change.rotate = true;
                whole(name)
            }
            Self::Disable(which) => {
                change.enabled = Some(false);
                which
            }
            Self::Enable(which) => {
                change.enabled = Some(true);
                which
            }
            Self::Destroy { which, waiting_period } => {
                change.destroy_after = Some(waiting_period);
                which
            }
            Self::CancelDestroy(which) => {
                change.cancel_destroy = true;
                which
            }
        };
        change.version = key_version;
        let key = admin.update_key(&operator.name(&name)?, &change).await?;
        match key_version {
            Some(version) => show_version(operator, &key.name, version, output).await,
            None => output.result(&key, describe),
        }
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
        ("state", state(key)),
        ("allows", joined(key.rules.allow.iter().map(|reference| &reference.name))),
        ("accepts", joined(&key.rules.accept)),
    ]
}

fn describe(key: &KeyInfo) -> String {
    let policy =
        key.rules.policy.as_ref().map(|source| format!("policy\n\n{}", source.replace('\t', "    ")));
    let rotation = key
        .rotate_every
        .zip(key.rotate_at)
        .map(|(period, at)| format!("every {period} seconds, next at {at}"));
    let more = [
        ("held in", joined(&key.held_in)),
        ("rotation", joined(rotation)),
        ("created", key.created.to_string()),
    ];
    fields(summary(key).into_iter().chain(more)) + &policy.unwrap_or_default()
}

fn state(key: &KeyInfo) -> String {
    match key.destroy_at {
        Some(at) => format!("destruction due {at}"),
        None => if key.enabled { "enabled" } else { "disabled" }.into(),
    }
}
