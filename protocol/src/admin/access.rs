//! Who administers what: roles, tokens and approvals.

use std::{fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use typed_builder::TypedBuilder;

use super::SecretText;
use crate::{Code, Error, Namespace, Result, Timestamp, error::serde_as_text};

/// What an administrator may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Everything, including what the other roles may.
    Admin,
    /// Seal and rewrap.
    Sealer,
    /// Read settings and the audit log.
    Auditor,
}

impl Role {
    const ALL: [Self; 3] = [Self::Admin, Self::Sealer, Self::Auditor];
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Admin => "admin",
            Self::Sealer => "sealer",
            Self::Auditor => "auditor",
        })
    }
}

/// A role in one namespace, `ROLE:NAMESPACE`, or in the whole deployment, `ROLE:*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// The role.
    pub role: Role,
    /// Where it holds; `None` is everywhere.
    pub namespace: Option<Namespace>,
}

impl FromStr for Assignment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unknown = || {
            Code::BadInput.because(
                "a role is admin, sealer or auditor, then a colon and a namespace or *, as in sealer:default",
            )
        };
        let (role, namespace) = text.split_once(':').ok_or_else(unknown)?;
        let role = Role::ALL.into_iter().find(|known| known.to_string() == role).ok_or_else(unknown)?;
        Ok(Self { role, namespace: (namespace != "*").then(|| namespace.parse()).transpose()? })
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.role, self.namespace.as_ref().map_or("*", Namespace::as_str))
    }
}

serde_as_text!(Assignment);

/// Asks for a token. It belongs to the person who asks, and cannot outlive the token that asks.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewToken {
    /// Its name, which the audit log shows and which is never reused.
    pub name: String,
    /// What it may do.
    pub roles: Vec<Assignment>,
    /// Seconds until it expires.
    pub ttl: u64,
}

impl NewToken {
    /// A token with these roles that lasts `ttl` seconds.
    pub fn new(name: String, roles: Vec<Assignment>, ttl: u64) -> Self {
        Self { name, roles, ttl }
    }
}

/// A token, without its secret.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct TokenInfo {
    /// Its name.
    pub name: String,
    /// What it may do.
    pub roles: Vec<Assignment>,
    /// The person behind it. Two tokens of one person cannot approve each other's requests.
    pub person: String,
    /// The token that made it, whose revocation revokes it too.
    #[builder(default)]
    pub parent: Option<String>,
    /// When it was made.
    pub created: Timestamp,
    /// From this time on it is refused. Only the first token has no such time.
    #[builder(default)]
    pub expires: Option<Timestamp>,
    /// When it was revoked.
    #[builder(default)]
    pub revoked: Option<Timestamp>,
}

impl TokenInfo {
    /// The one namespace that it is confined to, if it is.
    pub fn namespace(&self) -> Option<&Namespace> {
        let first = self.roles.first()?.namespace.as_ref();
        first.filter(|_| self.roles.iter().all(|role| role.namespace.as_ref() == first))
    }
}

/// A new token. The broker cannot show it again.
#[derive(Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct IssuedToken {
    /// What its holder takes as `KEYVOUCH_TOKEN`.
    pub token: SecretText,
    /// The rest.
    #[serde(flatten)]
    pub info: TokenInfo,
}

/// A namespace's settings.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NamespaceSettings {
    /// Whether whatever widens access or destroys a key needs a second person.
    pub require_approval: bool,
}

/// A change that waits for a second person, or has been approved and waits to be repeated.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Approval {
    /// What `keyvouch approval approve` takes.
    pub id: String,
    /// The namespace that demands it.
    pub namespace: Namespace,
    /// The change, as the broker would make it. It holds no secret.
    pub change: String,
    /// Who asked.
    pub actor: String,
    /// The person behind that actor.
    pub person: String,
    /// Who approved.
    #[builder(default)]
    pub approver: Option<String>,
    /// From this time on the change has to be asked for again.
    pub expires: Timestamp,
}
