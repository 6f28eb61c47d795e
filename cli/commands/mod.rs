//! The commands, a module for each subject.

mod access;
mod agent;
mod audit;
#[cfg(feature = "server")]
mod bench;
mod channel;
mod compare;
#[cfg(feature = "server")]
mod demo;
mod doctor;
mod endorsements;
mod evidence;
mod files;
mod guest;
#[cfg(feature = "server")]
mod host;
mod identity;
mod import;
mod key;
mod key_inspect;
mod manual;
mod reference;
mod rewrap;
mod root;
#[cfg(feature = "server")]
mod serve;
mod workload;

use std::process::ExitCode;

use clap::Subcommand;
use keyvouch_client::{
    Result,
    api::{ListQuery, Page},
};

use crate::{
    connect::{AdminFlags, GuestFlags, Operator},
    output::Output,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run the whole story on loopback: seal, attest, unseal, a refusal and its explanation
    #[cfg(feature = "server")]
    Demo(demo::Demo),
    /// Run the broker
    #[cfg(feature = "server")]
    Serve(serve::Serve),
    /// Show the broker's version, pin and counters
    Status(AdminFlags),
    /// Collect Evidence in a guest, or verify it offline
    #[command(subcommand)]
    Evidence(Evidence),
    /// Carry vendors' certificates and revocation lists to a broker that cannot fetch them
    #[command(subcommand)]
    Endorsements(endorsements::Endorsements),
    /// Approve builds, and withdraw approval
    Reference(AsAdmin<reference::Reference>),
    /// Create and manage keys
    Key(AsAdmin<key::Key>),
    /// Read the history of a key's policy, and try a draft
    Policy(AsAdmin<key_inspect::Policy>),
    /// Store secrets
    Secret(AsAdmin<key::SecretCommand>),
    /// Bring secrets over from another broker
    Import(AsAdmin<import::Import>),
    /// Print a one-use enrolment credential for a guest
    Enrol(identity::Enrol),
    /// List and revoke guests' identities
    Identity(AsAdmin<identity::Identity>),
    /// Encrypt a file or a directory under a key
    Seal(files::Seal),
    /// Move sealed files or EDEKs to their key's newest version, without opening them
    Rewrap(rewrap::Rewrap),
    /// In the guest: attest, and decrypt a sealed file or directory
    Unseal(files::Unseal),
    /// In the guest: attest, and print a secret's bytes
    Fetch(guest::Fetch),
    /// In the guest: attest, and get a data key
    Datakey {
        #[command(subcommand)]
        command: guest::Datakey,
        #[command(flatten)]
        flags: GuestFlags,
    },
    /// In the guest: attest, and print a signature by a key pair
    Sign(guest::Sign),
    /// In the guest: attest, and print what was encrypted to a key pair
    Decrypt(guest::Decrypt),
    /// In the guest: stay attested, follow rotations, and serve keys to other processes
    Agent(agent::Agent),
    #[command(flatten)]
    Channel(channel::Channel),
    #[command(flatten)]
    Workload(workload::Workload),
    /// List, export and verify the audit log
    Audit(AsAdmin<audit::Audit>),
    /// Show why a request was refused, with expected beside seen
    Explain(audit::Explain),
    /// Create and revoke administrators' tokens
    Token(AsAdmin<access::Token>),
    /// Demand, give and withhold a second person's approval
    Approval(AsAdmin<access::Approval>),
    /// On the broker's machine: print a token for a new person, who can approve others' changes
    #[cfg(feature = "server")]
    AddAdmin(host::AddAdmin),
    /// Rotate or replace the root key, and rotate the broker's own keys
    Root(AsAdmin<root::Root>),
    /// On the broker's machine: write the database to a file, while the broker serves
    #[cfg(feature = "server")]
    Backup(host::BackupFile),
    /// On the broker's machine: fill a new database, SQLite or PostgreSQL, from a backup
    #[cfg(feature = "server")]
    Restore(host::BackupFile),
    /// Examine a server or a guest, and say what to fix. The status is 1 if anything fails
    Doctor(Box<doctor::Doctor>),
    /// Put a server under load, and check its replies. The status is 1 if any is wrong
    #[cfg(feature = "server")]
    #[command(subcommand)]
    Bench(Box<bench::Bench>),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page
    Man,
}

#[derive(Subcommand)]
pub(crate) enum Evidence {
    #[command(flatten)]
    Local(evidence::Evidence),
    /// Show a reference's values beside those of some Evidence. The status is 1 if they differ
    Diff(compare::Diff),
}

/// Subcommands that share an administrator's flags.
#[derive(clap::Args)]
pub(crate) struct AsAdmin<T: Subcommand> {
    #[command(subcommand)]
    command: T,
    #[command(flatten)]
    flags: AdminFlags,
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<ExitCode> {
        match self {
            #[cfg(feature = "server")]
            Self::Demo(demo) => demo.run(output).await,
            #[cfg(feature = "server")]
            Self::Serve(serve) => serve.run(output).await,
            Self::Status(flags) => audit::status(&flags.connect()?, output).await,
            Self::Evidence(Evidence::Local(command)) => return command.run(output),
            Self::Evidence(Evidence::Diff(diff)) => return diff.run(output).await,
            Self::Endorsements(command) => command.run(output).await,
            Self::Reference(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Key(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Secret(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Import(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Doctor(doctor) => return doctor.run(output).await,
            Self::Completions { shell } => manual::completions(shell, output),
            #[cfg(feature = "server")]
            Self::Bench(bench) => return bench.run(output).await,
            Self::Man => manual::man(output),
            Self::Enrol(enrol) => enrol.run(output).await,
            Self::Identity(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Seal(seal) => seal.run(output).await,
            Self::Unseal(unseal) => unseal.run(output).await,
            Self::Fetch(fetch) => fetch.run(output).await,
            Self::Datakey { command, flags } => command.run(&flags.connect()?, output).await,
            Self::Sign(sign) => sign.run(output).await,
            Self::Decrypt(decrypt) => decrypt.run(output).await,
            Self::Agent(agent) => agent.run(output).await,
            Self::Channel(command) => return command.run(output).await,
            Self::Workload(command) => command.run(output).await,
            Self::Rewrap(rewrap) => rewrap.run(output).await,
            Self::Policy(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Audit(AsAdmin { command, flags }) => command.run(flags, output).await,
            Self::Explain(explain) => explain.run(output).await,
            Self::Token(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Approval(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            #[cfg(feature = "server")]
            Self::AddAdmin(add) => add.run(output).await,
            Self::Root(AsAdmin { command, flags }) => command.run(&flags.connect()?, output).await,
            #[cfg(feature = "server")]
            Self::Backup(file) => file.back_up(output).await,
            #[cfg(feature = "server")]
            Self::Restore(file) => file.restore(output).await,
        }?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Every page of a listing: all namespaces, unless one was named.
async fn all<T>(operator: &Operator, page: impl AsyncFn(&ListQuery) -> Result<Page<T>>) -> Result<Vec<T>> {
    let (mut query, mut items) = (ListQuery::default(), Vec::new());
    query.namespace.clone_from(&operator.namespace);
    loop {
        let page = page(&query).await?;
        items.extend(page.items);
        query.after = page.next;
        if query.after.is_none() {
            return Ok(items);
        }
    }
}
