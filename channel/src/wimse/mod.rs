//! Workload identity on HTTP calls: who is calling and what it runs on, proved through proxies that end TLS.
//!
//! A [`Caller`] makes the fields of each request. A [`Guard`] checks them: as a reverse proxy, as the
//! forward-auth endpoint of nginx or Envoy, or with the feature `actix` as a middleware.
//!
//! ```no_run
//! use keyvouch_channel::wimse::{Call, Caller, CallerOptions};
//!
//! # async fn example(guest: keyvouch_client::Guest) -> keyvouch_client::Result<()> {
//! let caller = Caller::new(guest, CallerOptions::default())?;
//! for (name, value) in caller.fields(&Call::new("GET", "https://orders.example/v1/orders")?).await? {
//!     println!("{name}: {value}");
//! }
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "actix")]
pub mod actix;
mod caller;
mod guard;
mod origin;
mod seen;
mod serve;
mod workload;

pub use caller::{Call, Caller, CallerOptions};
pub use guard::{Guard, GuardOptions};
pub use keyvouch_protocol::wimse::ProofKind;
pub use serve::{GuardServer, Proxy};
pub use workload::Workload;
