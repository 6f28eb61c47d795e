//! Asking AMD's and Intel's services, or caches of them, for endorsements.
//!
//! Nothing rests on who answers: every answer is checked against the pinned roots.

use std::{collections::HashMap, time::Duration};

use keyvouch_evidence::{
    Verifier,
    endorsements::{Response, Vendor, Wanted},
};
use keyvouch_protocol::{Code, Error, Result, Timestamp, admin::Endorsement, limits};
use reqwest::{Method, StatusCode, header::RETRY_AFTER};

use crate::{Endpoint, endpoint::Connection};

const TIMEOUT: Duration = Duration::from_secs(15);
/// Seconds to hold off after a 429 that does not say, and the most that one may ask for.
const USUAL_PAUSE: u64 = 10;
const LONGEST_PAUSE: u64 = 3600;

/// The services that can be asked.
#[derive(Debug)]
pub struct Vendors(HashMap<Vendor, Service>);

#[derive(Debug)]
struct Service {
    connection: Connection,
    /// The vendor's own service knows nothing of simulators, and is not to be bothered about them.
    is_the_vendors: bool,
}

/// Why an endorsement could not be had.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Miss {
    /// The cause: `NOT_FOUND` if the service has no such thing.
    pub error: Error,
    /// For how many seconds the service asked to be left alone.
    pub pause: Option<u64>,
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self { error, pause: None }
    }
}

impl Vendors {
    /// The services at these URLs. For one that has none it is the vendor's own, unless `offline`.
    pub fn new(amd: Option<&str>, intel: Option<&str>, offline: bool) -> Result<Self> {
        let mut services = HashMap::new();
        for (vendor, given, own) in [
            (Vendor::Amd, amd, "https://kdsintf.amd.com"),
            (Vendor::Intel, intel, "https://api.trustedservices.intel.com"),
            (Vendor::IntelCertificates, intel, "https://certificates.trustedservices.intel.com"),
        ] {
            let Some(url) = given.or((!offline).then_some(own)) else { continue };
            let connection =
                Endpoint::new(url).map_err(|error| error.about("a vendor's service"))?.connect()?;
            services.insert(vendor, Service { connection, is_the_vendors: given.is_none() });
        }
        Ok(Self(services))
    }

    /// Whether there is a service to ask for this.
    pub fn serve(&self, wanted: &Wanted) -> bool {
        self.service(wanted).is_some()
    }

    /// Fetches one endorsement and checks it.
    pub async fn fetch(
        &self,
        wanted: &Wanted,
        verifier: &Verifier,
        now: Timestamp,
    ) -> Result<Endorsement, Miss> {
        let id = wanted.id();
        let service = self
            .service(wanted)
            .ok_or_else(|| Code::BadInput.because(format!("no service is set for {id}")))?;
        let mut responses = Vec::new();
        for request in wanted.requests() {
            let answer = get(&service.connection, &request, now).await;
            responses.push(answer.map_err(|miss| Miss { error: miss.error.about(&id), ..miss })?);
        }
        let body = wanted.assemble(&responses)?;
        let validity = verifier.check_endorsement(wanted, &body, now)?;
        Ok(Endorsement::builder()
            .id(id)
            .body(body.into())
            .issued(validity.from)
            .expires(validity.until)
            .build())
    }

    fn service(&self, wanted: &Wanted) -> Option<&Service> {
        self.0.get(&wanted.vendor()).filter(|service| !(service.is_the_vendors && wanted.simulated()))
    }
}

async fn get(connection: &Connection, request: &str, now: Timestamp) -> Result<Response, Miss> {
    let (status, fields, body) =
        connection.exchange(connection.request(Method::GET, request).timeout(TIMEOUT), limits::BODY).await?;
    if status == StatusCode::OK {
        let text = |(name, value): (&reqwest::header::HeaderName, &reqwest::header::HeaderValue)| {
            Some((name.to_string(), value.to_str().ok()?.to_owned()))
        };
        return Ok(Response { headers: fields.iter().filter_map(text).collect(), body });
    }
    let asked = fields.get(RETRY_AFTER).and_then(|value| value.to_str().ok()).and_then(|value| {
        value.trim().parse().ok().or_else(|| Some(Timestamp::from_http_date(value)?.0.saturating_sub(now.0)))
    });
    let pause = asked.or((status == StatusCode::TOO_MANY_REQUESTS).then_some(USUAL_PAUSE));
    let code = if [StatusCode::NOT_FOUND, StatusCode::BAD_REQUEST].contains(&status) {
        Code::NotFound
    } else {
        Code::TransportError
    };
    Err(Miss {
        error: code.because(format!("the service answered {status}")),
        pause: pause.map(|pause| pause.clamp(1, LONGEST_PAUSE)),
    })
}
