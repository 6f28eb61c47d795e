//! A guest's names: its SPIFFE credentials, and its place in a chain of hosts.

use keyvouch_protocol::{
    Bytes, Code, Digest, Error, Name, Result, Secret, cbor, chain, crypto,
    eca::renewal::Format,
    release::Operation,
    result::{Outcome, SignedResult},
    session::Session,
    wimse::{Form, to_pem},
};
use serde::Serialize;

use super::{Errand, Guest, Link, Occasion, state::Identity};

/// Who the Verifier has just found a guest to be.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Introduction {
    /// Its ECA identity, which is what a host vouches for.
    pub id: String,
    /// The names of the references that it matches.
    pub references: Vec<String>,
}

/// An X.509-SVID. It came under the pin, so the roots are authentic too.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct X509Svid {
    /// The certificate, as PEM.
    pub certificate: String,
    /// The trust domain's roots, as PEM.
    pub bundle: String,
}

impl Guest {
    /// A JWT-SVID for one audience. With no `identity`, it is the one named after the guest's first reference.
    pub async fn jwt_svid(&self, identity: Option<&str>, audience: &str) -> Result<Secret> {
        self.credential(identity, Form::JwtSvid { audience: audience.into() }).await
    }

    /// An X.509-SVID for a request in PEM or DER. The hardware vouches for its key, so make that in the guest.
    pub async fn x509_svid(&self, identity: Option<&str>, csr: &[u8]) -> Result<X509Svid> {
        let chain: Vec<Bytes> = cbor::decode(self.credential(identity, Form::for_csr(csr)?).await?.expose())?;
        let mut blocks = chain.iter().map(|der| to_pem("CERTIFICATE", der));
        Ok(X509Svid { certificate: blocks.next().ok_or_else(empty)?, bundle: blocks.collect() })
    }

    /// Attests, and says who this guest is.
    pub async fn introduction(&self) -> Result<Introduction> {
        self.persist(Errand::Introduction).await?.introduction.ok_or_else(empty)
    }

    /// As a host: attests, and returns the result with which the guest `id`, and no other, can name this host.
    pub async fn vouch_for(&self, id: &Digest) -> Result<Bytes> {
        let occasion = Occasion::new(chain::AUDIENCE, &[], &crypto::random::<16>());
        self.result_for(&occasion.extension(chain::GUEST, id.to_string().as_bytes()), Format::Cwt).await
    }

    /// A credential of any form.
    #[doc(hidden)]
    pub async fn credential(&self, identity: Option<&str>, form: Form) -> Result<Secret> {
        let key = match identity {
            Some(name) => self.name(name)?,
            None => {
                let references = self.introduction().await?.references;
                Name::new(self.options.namespace.clone(), references.first().ok_or_else(empty)?)?
            }
        };
        Ok(self.one(Operation::Issue { key, form }).await?.secret)
    }

    /// A new session of the broker's, which dates the Evidence that names it.
    #[doc(hidden)]
    pub async fn session(&self) -> Result<Session> {
        self.persist(Errand::Session).await?.session.ok_or_else(empty)
    }

    pub(super) async fn introduce(
        &self,
        link: &mut Link<'_>,
        identity: &mut Identity,
    ) -> Result<Introduction> {
        self.release(link, identity, &[]).await?;
        let result = SignedResult::verify(&identity.public.renewal_factor, &link.trust().keys().result_keys)?;
        let Outcome::Renewed(renewed) = &result.claims().outcome else { return Err(empty()) };
        let references = renewed.appraisal.references.iter().map(|matched| matched.name.clone()).collect();
        Ok(Introduction { id: identity.public.id.clone(), references })
    }
}

fn empty() -> Error {
    Code::ReplyInvalid.because("the reply lacks what was asked for")
}
