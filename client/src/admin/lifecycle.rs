//! Versions, policies, root keys and the audit export.

use keyvouch_protocol::{
    Bytes, Digest, Name, Result,
    admin::{
        AuditReport, ChainQuery, KeyHolder, ListQuery, MigrateRoot, Page, PolicyTest, PolicyVersion, Replay,
        RewrapRequest, Rewrapped, RootStatus, RotateWorkingKeys, VersionInfo, VersionQuery,
    },
    audit::export::{Heading, Walk},
    edek::{Context, Edek},
    ensure, json,
    key_pair::PublicKey,
};
use reqwest::Method;

use super::{Admin, LONG_TIMEOUT};

impl Admin {
    /// A page of a key's versions.
    pub async fn key_versions(&self, name: &Name, query: &ListQuery) -> Result<Page<VersionInfo>> {
        self.send(self.request(Method::GET, &format!("/key-versions/{name}")).query(query)).await
    }

    /// A page of those who were given something under a key, as far back as the audit log goes.
    pub async fn key_holders(&self, name: &Name, query: &ListQuery) -> Result<Page<KeyHolder>> {
        self.send(self.request(Method::GET, &format!("/key-holders/{name}")).query(query)).await
    }

    /// The public half of one version of a key pair, or of the newest.
    pub async fn public_key(&self, name: &Name, version: Option<u32>) -> Result<PublicKey> {
        self.send(self.request(Method::GET, &format!("/public-keys/{name}")).query(&VersionQuery { version }))
            .await
    }

    /// An EDEK under the newest version of its key. The DEK stays in the broker.
    pub async fn rewrap(&self, edek: &[u8], context: &Context) -> Result<Rewrapped> {
        let request =
            RewrapRequest { key: Edek::from_bytes(edek)?.key, edek: edek.into(), context: context.clone() };
        self.send(self.with_body(Method::POST, "/rewraps", &request)).await
    }

    /// A page of the policies that a key has had.
    pub async fn policy_versions(&self, name: &Name, query: &ListQuery) -> Result<Page<PolicyVersion>> {
        self.send(self.request(Method::GET, &format!("/policies/{name}")).query(query)).await
    }

    /// Replays a page of a key's recorded decisions against a draft policy. It changes nothing.
    pub async fn test_policy(&self, name: &Name, test: &PolicyTest) -> Result<Replay> {
        self.send(self.with_body(Method::POST, &format!("/policy-tests/{name}"), test).timeout(LONG_TIMEOUT))
            .await
    }

    /// What the deployment's keys are under.
    pub async fn root_status(&self) -> Result<RootStatus> {
        self.send(self.request(Method::GET, "/root")).await
    }

    /// Gives the root key a new version. Call [`Admin::root_step`] until nothing is pending.
    pub async fn rotate_root(&self) -> Result<RootStatus> {
        self.send(self.request(Method::POST, "/root/rotations")).await
    }

    /// Makes `to` the root key. Call [`Admin::root_step`] until nothing is pending.
    pub async fn migrate_root(&self, to: &str) -> Result<RootStatus> {
        self.send(self.with_body(Method::POST, "/root/migrations", &MigrateRoot { to: to.into() })).await
    }

    /// Puts some more keys under the present root key.
    pub async fn root_step(&self) -> Result<RootStatus> {
        self.send(self.request(Method::POST, "/root/steps").timeout(LONG_TIMEOUT)).await
    }

    /// Rotates the keys that sign results and replies. With `distrust_old`, every guest has to enrol again.
    pub async fn rotate_working_keys(&self, distrust_old: bool) -> Result<RootStatus> {
        self.send(self.with_body(Method::POST, "/working-keys", &RotateWorkingKeys { distrust_old })).await
    }

    /// Hands `write` each line of an export of the whole audit log, and verifies it on the way.
    pub async fn export_audit(
        &self,
        pin: &Digest,
        known: &[Bytes],
        mut write: impl FnMut(&str) -> Result<()>,
    ) -> Result<AuditReport> {
        let heading: Heading =
            self.send(self.request(Method::GET, "/audit-export").timeout(LONG_TIMEOUT)).await?;
        let heading = json::encode(&heading);
        let mut walk = Walk::start(&heading, pin, known)?;
        write(&heading)?;
        while let Some((at, end)) = walk.expects() {
            let query = ChainQuery { chain: at.chain.clone(), after: at.seq, until: end.seq };
            let records: Vec<String> =
                self.send(self.request(Method::GET, "/audit-export/records").query(&query)).await?;
            ensure!(
                !records.is_empty(),
                AuditBroken,
                "chain {:?} is cut off after record {}",
                query.chain,
                query.after
            );
            for record in records {
                let line = walk.line_for(&record);
                write(&line).and_then(|()| walk.step(&line))?;
            }
        }
        walk.finish()
    }
}
