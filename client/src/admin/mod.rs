//! The administrative API.

mod access;
mod lifecycle;

use std::time::Duration;

use keyvouch_protocol::{
    Code, Name, Result, Secret,
    admin::{
        Affected, AuditQuery, AuditReport, Bundle, Comparison, CreateKey, IdentityInfo, ImpactQuery,
        Imported, IssuedCredential, KeyInfo, ListQuery, NewCredential, NewReference, PREFIX, Page, PutSecret,
        RaiseFloors, SEALING_INFO, SealingKeyRequest, Status, UpdateKey, VerifyAudit,
    },
    audit::{Check, Record},
    ensure,
    hpke::{PrivateKey, Suite},
    json,
    reference::Reference,
    release::Delivery,
};
use reqwest::{
    Method, RequestBuilder,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    DataKey, Endpoint, Released,
    endpoint::{Answer, Connection},
};

const TIMEOUT: Duration = Duration::from_secs(30);
/// For what reads the whole log, or asks a root key many times.
const LONG_TIMEOUT: Duration = Duration::from_secs(3600);
/// This many fit in one request body.
const ENDORSEMENTS_AT_ONCE: usize = 8;

/// An administrator's client. It retries nothing, because a change may have been made though its reply was lost.
#[derive(Debug)]
pub struct Admin {
    connection: Connection,
    authorization: HeaderValue,
}

impl Admin {
    /// A client that presents `token`. It refuses to send that in the clear, except on loopback.
    pub fn new(endpoint: Endpoint, token: &Secret) -> Result<Self> {
        ensure!(
            endpoint.is_private(),
            BadInput,
            "the admin token must not cross the network in the clear: use an https URL"
        );
        let field = Secret::joined(&[b"Bearer ", token.expose().trim_ascii()]);
        let mut authorization = HeaderValue::from_bytes(field.expose()).map_err(|_| {
            Code::BadInput.because("the admin token holds a line break or a control character")
        })?;
        authorization.set_sensitive(true);
        Ok(Self { connection: endpoint.connect()?, authorization })
    }

    /// The broker's version, pin and counters.
    pub async fn status(&self) -> Result<Status> {
        self.send(self.request(Method::GET, "/status")).await
    }

    /// Creates a key.
    pub async fn create_key(&self, request: &CreateKey) -> Result<KeyInfo> {
        self.send(self.with_body(Method::POST, "/keys", request)).await
    }

    /// Stores a secret, or a new version of one.
    pub async fn put_secret(&self, request: &PutSecret) -> Result<KeyInfo> {
        self.send(self.with_body(Method::POST, "/secrets", request)).await
    }

    /// One key.
    pub async fn key(&self, name: &Name) -> Result<KeyInfo> {
        self.send(self.request(Method::GET, &format!("/keys/{name}"))).await
    }

    /// A page of keys and secrets.
    pub async fn keys(&self, query: &ListQuery) -> Result<Page<KeyInfo>> {
        self.send(self.request(Method::GET, "/keys").query(query)).await
    }

    /// Rotates, enables or disables a key, or changes who may use it.
    pub async fn update_key(&self, name: &Name, change: &UpdateKey) -> Result<KeyInfo> {
        self.send(self.with_body(Method::PATCH, &format!("/keys/{name}"), change)).await
    }

    /// A fresh DEK under `key`, to seal something with.
    pub async fn sealing_key(&self, key: &Name) -> Result<DataKey> {
        let recipient = PrivateKey::generate(Suite::default());
        let request = SealingKeyRequest { key: key.clone(), recipient: recipient.public().to_cose() };
        let delivery: Delivery = self.send(self.with_body(Method::POST, "/sealing-keys", &request)).await?;
        let [released] = Released::open_exactly(delivery, &recipient, SEALING_INFO)?;
        released.into_data_key()
    }

    /// Approves a build.
    pub async fn add_reference(&self, request: &NewReference) -> Result<Reference> {
        self.send(self.with_body(Method::POST, "/references", request)).await
    }

    /// One reference.
    pub async fn reference(&self, name: &Name) -> Result<Reference> {
        self.send(self.request(Method::GET, &format!("/references/{name}"))).await
    }

    /// A page of references.
    pub async fn references(&self, query: &ListQuery) -> Result<Page<Reference>> {
        self.send(self.request(Method::GET, "/references").query(query)).await
    }

    /// Withdraws a build's approval, for good.
    pub async fn revoke_reference(&self, name: &Name) -> Result<Reference> {
        self.send(self.request(Method::DELETE, &format!("/references/{name}"))).await
    }

    /// Raises a reference's TCB floors, at once or after a grace period.
    pub async fn raise_floors(&self, name: &Name, request: &RaiseFloors) -> Result<Reference> {
        self.send(self.with_body(Method::PATCH, &format!("/references/{name}"), request)).await
    }

    /// A page of the live identities that a revocation, or higher floors, would lock out of a reference.
    pub async fn impact(&self, query: &ImpactQuery) -> Result<Page<Affected>> {
        self.send(self.with_body(Method::POST, "/reference-impacts", query)).await
    }

    /// Each of a reference's expectations beside what some Evidence shows.
    pub async fn compare_evidence(&self, request: &Comparison) -> Result<Vec<Check>> {
        self.send(self.with_body(Method::POST, "/reference-comparisons", request)).await
    }

    /// Every endorsement that the broker holds, and the ids of those that it has lacked.
    pub async fn export_endorsements(&self) -> Result<Bundle> {
        let mut bundle =
            Bundle::new(Vec::new(), self.send(self.request(Method::GET, "/missing-endorsements")).await?);
        let mut query = ListQuery::default();
        loop {
            let page: Page<_> = self.send(self.request(Method::GET, "/endorsements").query(&query)).await?;
            bundle.endorsements.extend(page.items);
            query.after = page.next;
            if query.after.is_none() {
                return Ok(bundle);
            }
        }
    }

    /// Has the broker verify and store each endorsement of a bundle.
    pub async fn import_endorsements(&self, bundle: &Bundle) -> Result<Vec<Imported>> {
        let mut outcomes = Vec::new();
        for few in bundle.endorsements.chunks(ENDORSEMENTS_AT_ONCE) {
            let mut part = Bundle::new(few.to_vec(), Vec::new());
            part.version = bundle.version;
            outcomes.extend(self.send::<Vec<_>>(self.with_body(Method::POST, "/endorsements", &part)).await?);
        }
        Ok(outcomes)
    }

    /// A one-use enrolment credential.
    pub async fn issue_credential(&self, request: &NewCredential) -> Result<IssuedCredential> {
        self.send(self.with_body(Method::POST, "/credentials", request)).await
    }

    /// A page of identities.
    pub async fn identities(&self, query: &ListQuery) -> Result<Page<IdentityInfo>> {
        self.send(self.request(Method::GET, "/identities").query(query)).await
    }

    /// Revokes an identity, and bars its running instance from enrolling again.
    pub async fn revoke_identity(&self, id: &str) -> Result<IdentityInfo> {
        let id = checked_id(id.trim_start_matches("identity:"))?;
        self.send(self.request(Method::DELETE, &format!("/identities/{id}"))).await
    }

    /// One audit record, with its explanation.
    pub async fn audit_record(&self, id: &str) -> Result<Record> {
        self.send(self.request(Method::GET, &format!("/audit/{}", checked_id(id)?))).await
    }

    /// A page of audit records, oldest first.
    pub async fn audit_records(&self, query: &AuditQuery) -> Result<Page<Record>> {
        self.send(self.request(Method::GET, "/audit").query(query)).await
    }

    /// Has the broker verify its audit log.
    pub async fn verify_audit(&self, request: &VerifyAudit) -> Result<AuditReport> {
        self.send(self.with_body(Method::POST, "/audit-verifications", request).timeout(LONG_TIMEOUT)).await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.connection
            .request(method, &format!("{PREFIX}{path}"))
            .header(AUTHORIZATION, &self.authorization)
            .timeout(TIMEOUT)
    }

    fn with_body(&self, method: Method, path: &str, body: &impl Serialize) -> RequestBuilder {
        self.request(method, path).header(CONTENT_TYPE, "application/json").body(json::encode(body))
    }

    async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        match self.connection.send(request).await? {
            Answer::Body(body) => {
                json::decode(Secret::new(body).expose()).map_err(|error| error.as_code(Code::ReplyInvalid))
            }
            Answer::Problem(problem) => Err(problem.error),
        }
    }
}

/// An id goes into a path, so it must not be able to lead to another.
fn checked_id(id: &str) -> Result<&str> {
    let id = id.trim();
    ensure!(
        !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_hexdigit()),
        BadInput,
        "{id:?} is not an id: those are hexadecimal"
    );
    Ok(id)
}
