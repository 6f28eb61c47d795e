//! What travels inside an open channel, from a peer that has its keys.
//!
//! An input's pieces are the plaintexts of a stream's records. Private parsers are compiled in from their files.

#![no_main]
#![allow(clippy::unwrap_used, reason = "the set-up fails by panicking")]
#![allow(dead_code, reason = "only the reading half of those files is used")]

#[path = "../../channel/src/body.rs"]
mod body;
mod cut;
#[path = "../../channel/src/tunnel/sealed.rs"]
mod sealed;
#[path = "../../channel/src/tunnel/stream.rs"]
mod stream;

use std::sync::{
    LazyLock,
    atomic::{AtomicU64, Ordering},
};

use futures_util::FutureExt;
use keyvouch_channel::agreement::{self, Responder, Server};
use keyvouch_protocol::{
    Bytes, Digest, Result,
    agreement::{Answer, ClientShare, Confirmation, Offer, Schedule, Side, VERSION},
    cbor,
    hpke::Suite,
};

static CHANNEL: LazyLock<(Schedule, Server)> = LazyLock::new(agree);
static STREAMS: AtomicU64 = AtomicU64::new(0);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let ((client, server), number) = (&*CHANNEL, STREAMS.fetch_add(1, Ordering::Relaxed));
    let (mut sealer, mut wire) = (client.sealer(Side::Client, number), Vec::new());
    let mut records: Vec<_> = cut::pieces(bytes).collect();
    let last = records.pop();
    records.iter().for_each(|record| sealer.seal(record, &mut wire));
    let has_end = last.is_some_and(|last| sealer.end(last, &mut wire).is_ok());

    let request = async {
        let (request, _) = sealed::open_request(server, number, body::full(wire.clone())).await?;
        read(request.headers().clone(), request.into_body()).await
    };
    let response = async {
        let response =
            sealed::open_response(body::full(wire.clone()), client.opener(Side::Client, number)).await?;
        read(response.headers().clone(), response.into_body()).await
    };
    for outcome in [request.now_or_never(), response.now_or_never()] {
        assert!(outcome.unwrap().is_err() || has_end, "a stream with no end passed as whole");
    }
});

async fn read(fields: hyper::HeaderMap, body: body::Body) -> Result<()> {
    let declared = stream::declared_length(&fields);
    let whole = stream::collect(stream::only_if_whole(body, declared).await?, usize::MAX).await?;
    assert!(declared.is_none_or(|length| length == whole.len() as u64));
    Ok(())
}

/// A client that admits any server, and that server.
fn agree() -> (Schedule, Server) {
    let share = ClientShare::generate(Suite::X25519);
    let offer = Offer {
        version: VERSION,
        session_id: [0; 16],
        nonce: [0; 32],
        share: share.public(),
        passport: true,
    };
    let (responder, result) = (Responder::new(&cbor::encode(&offer)).unwrap(), Bytes::default());
    let attestation = keyvouch_channel::peer::Attestation::Result(result.clone());
    let answer: Answer = cbor::decode(&responder.answer(&attestation)).unwrap();
    let schedule = Schedule::new(share.agree(&answer.share).unwrap(), &offer, &answer.share, &result);
    let confirmation = cbor::encode(&Confirmation { result, proof: schedule.proof(Side::Client) });
    (schedule, responder.confirm(&confirmation).unwrap().0)
}

/// `stream.rs` hashes bodies for receipts with this.
fn finish(context: aws_lc_rs::digest::Context) -> Digest {
    Digest(context.finish().as_ref().try_into().unwrap())
}
