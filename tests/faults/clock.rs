//! The broker's clock jumps, ahead or back.

use keyvouch_protocol::{Code, audit::Outcome};

use crate::support::wire::{SECRET, World, code};

#[tokio::test]
async fn a_jump_is_an_outage_and_brings_back_no_session() {
    let world = World::start().await;
    let (guest, client) = (
        world.guest().await,
        world.client(world.server.url(), |options| options.timeout = Default::default()),
    );
    let attempt = world.attempt(&guest).await;
    let spent = world.passport(&guest, &attempt).await.sign(&guest.cnf);
    world.release(&spent, &attempt).await.unwrap();
    client.fetch_secret("s").await.unwrap();

    for seconds in [90, -90, 3000, -3000, 400 * 86_400, -400 * 86_400] {
        world.clock.jump(seconds);
        let refusal = client.fetch_secret("s").await.unwrap_err();
        assert_eq!(refusal.code, Code::ClockSkew, "{seconds}: {refusal}");
        assert!(world.release(&spent, &attempt).await.is_err(), "{seconds}");
        world.clock.jump(-seconds);
        assert_eq!(code(world.release(&spent, &attempt).await), Code::SessionSpent, "{seconds}");
        assert_eq!(client.fetch_secret("s").await.unwrap().expose(), SECRET);
    }
    let records = world.records().await;
    // A client that was already talking to the broker learns of the jump from one such refusal.
    assert!(
        records
            .iter()
            .all(|record| record.outcome != Outcome::Denied || record.code == Some(Code::TimeExpired))
    );
    assert_eq!(
        records.iter().filter(|record| record.action == "enrol").count(),
        2,
        "no identity was given up"
    );
    world.admin.verify_audit(&Default::default()).await.unwrap();
}
