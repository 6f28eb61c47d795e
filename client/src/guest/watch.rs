//! Waiting for the broker's word that something has changed.

use std::time::Duration;

use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Clock, Result, crypto,
    reply::route,
    watch::{Notice, WatchRequest},
};

use super::{Guest, Link, Patience, state::Slot};

impl Guest {
    /// Waits up to `wait` seconds. `held` has the id and the revision of each release. It costs no Evidence.
    pub(crate) async fn watch(&self, held: Vec<(String, u32)>, wait: u64) -> Result<Notice> {
        let link =
            Link::open(&self.connection, &self.options.pins, None, Patience::new(Duration::MAX)).await?;
        // The identity is kept under its Verifier's pin.
        let pin = self.spare.lock().await.as_ref().map_or(link.trust().pin(), |(verifier, _)| verifier.pin());
        let Some(identity) = Slot::new(&self.options, &pin)?.load()? else {
            return Ok(Notice::Attest);
        };
        let (timestamp, nonce) = (SystemClock.now(), crypto::random::<16>().to_vec().into());
        let request = WatchRequest { result: identity.public.renewal_factor, held, wait, timestamp, nonce };
        link.post(route::WATCH, &request.sign(&identity.cnf)).await
    }
}
