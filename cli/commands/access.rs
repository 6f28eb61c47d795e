//! Tokens and approvals.

use clap::{Args, Subcommand};
use keyvouch_client::{
    Result, Secret,
    api::{self, Assignment, IssuedToken, NamespaceSettings, NewToken},
};

use super::all;
use crate::{
    arguments::{duration, parse},
    connect::Operator,
    output::{Output, fields, joined, note},
};

#[derive(Subcommand)]
pub(crate) enum Token {
    /// Print a new token. It counts as yours, so it cannot approve what you ask for
    Create(TokenFlags),
    /// List tokens
    List,
    /// Revoke a token, and every token that was made with it
    Revoke {
        /// The token's name
        name: String,
    },
}

#[derive(Args)]
pub(crate) struct TokenFlags {
    /// The name that the audit log knows it by, which is never reused
    name: String,
    /// admin, sealer or auditor, in a namespace or in *. Repeat the flag for several
    #[arg(long, required = true, value_name = "ROLE:NAMESPACE", value_delimiter = ',', value_parser = parse::<Assignment>)]
    role: Vec<Assignment>,
    /// For how long it works
    #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = duration)]
    expires_in: u64,
}

#[derive(Subcommand)]
pub(crate) enum Approval {
    /// Demand a second person in this namespace for whatever widens access or destroys a key
    Require,
    /// Stop demanding one, which itself needs approval
    Waive,
    /// Say whether this namespace demands one
    Status,
    /// List the changes that wait
    List,
    /// Show a change that waits
    Show(Id),
    /// Approve another person's change. They then repeat their command
    Approve(Id),
    /// Reject a change, or withdraw its approval
    Reject(Id),
}

#[derive(Args)]
pub(crate) struct Id {
    /// The id that the refusal gave
    id: String,
}

impl TokenFlags {
    pub(super) fn into_request(self) -> NewToken {
        NewToken::new(self.name, self.role, self.expires_in)
    }
}

impl Token {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let admin = &operator.admin;
        match self {
            Self::Create(flags) => print_token(&admin.create_token(&flags.into_request()).await?, output),
            Self::List => {
                let tokens = all(operator, async |query| admin.tokens(query).await).await?;
                output.rows(Some(&["NAME", "ROLES", "PERSON", "STATE"]), &tokens, |token| {
                    let state = match (token.revoked, token.expires) {
                        (Some(at), _) => format!("revoked at {at}"),
                        (_, Some(until)) => format!("valid until {until}"),
                        _ => "valid".into(),
                    };
                    vec![token.name.clone(), joined(&token.roles), token.person.clone(), state]
                })
            }
            Self::Revoke { name } => {
                output.result(&admin.revoke_token(&name).await?, |token| format!("Revoked {}", token.name))
            }
        }
    }
}

pub(super) fn print_token(issued: &IssuedToken, output: Output) -> Result<()> {
    if output.json {
        return output.result(issued, |_| "");
    }
    note(format!("Use this as KEYVOUCH_TOKEN until {}. It is not shown again.", joined(issued.info.expires)));
    output.raw(Secret::joined(&[issued.token.0.expose(), b"\n"]).expose())
}

impl Approval {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let (admin, namespace) = (&operator.admin, operator.namespace.clone().unwrap_or_default());
        let set = async |on| {
            admin.set_namespace(&namespace, &NamespaceSettings::builder().require_approval(on).build()).await
        };
        let settings = match self {
            Self::Require => set(true).await?,
            Self::Waive => set(false).await?,
            Self::Status => admin.namespace(&namespace).await?,
            Self::Show(Id { id }) => return output.result(&admin.approval(&id).await?, describe),
            Self::Approve(Id { id }) => return output.result(&admin.approve(&id).await?, describe),
            Self::Reject(Id { id }) => {
                return output
                    .result(&admin.reject(&id).await?, |approval| format!("Rejected {}", approval.id));
            }
            Self::List => {
                let approvals = all(operator, async |query| admin.approvals(query).await).await?;
                let titles = ["ID", "NAMESPACE", "ASKED BY", "APPROVED BY", "CHANGE"];
                return output.rows(Some(&titles), &approvals, |approval| {
                    let change = format!("{:.60}", approval.change.lines().next().unwrap_or_default());
                    let (id, actor) = (approval.id.clone(), approval.actor.clone());
                    vec![id, approval.namespace.to_string(), actor, joined(&approval.approver), change]
                });
            }
        };
        output.result(&settings, |settings| {
            let verb = if settings.require_approval { "demands" } else { "does not demand" };
            format!("The namespace {namespace} {verb} a second person's approval.")
        })
    }
}

fn describe(approval: &api::Approval) -> String {
    let heading = fields([
        ("id", approval.id.clone()),
        ("namespace", approval.namespace.to_string()),
        ("asked by", format!("{} (person {})", approval.actor, approval.person)),
        ("approved by", joined(&approval.approver)),
        ("expires", approval.expires.to_string()),
    ]);
    format!("{heading}\n{}", approval.change.replace('\t', "    "))
}
