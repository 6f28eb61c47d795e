//! A session yields a key at most once, whatever happens in between.

use keyvouch_protocol::{Clock, Code, audit::Outcome};
use proptest::{collection::vec, prelude::*, sample::Index};

use crate::support::wire::{World, fetch};

#[derive(Clone, Debug)]
enum Step {
    Open,
    Use(Index),
    /// Ask for a key that is not there.
    Misuse(Index),
    Wait(u64),
    Purge,
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => Just(Step::Open),
        6 => any::<Index>().prop_map(Step::Use),
        2 => any::<Index>().prop_map(Step::Misuse),
        2 => prop_oneof![1..60u64, 119..122u64, Just(4000)].prop_map(Step::Wait),
        1 => Just(Step::Purge),
        1 => Just(Step::Restart),
    ]
}

async fn follow(steps: Vec<Step>) {
    let mut world = World::start().await;
    let (guest, mut sessions, mut released) = (world.guest().await, Vec::new(), 0);
    for step in [Step::Open].into_iter().chain(steps) {
        match step {
            Step::Open => {
                let attempt = world.attempt(&guest).await;
                sessions.push((world.passport(&guest, &attempt).await, attempt, false));
            }
            Step::Use(which) | Step::Misuse(which) => {
                // Mostly the recent ones, since the others have expired.
                let recent = sessions.len().saturating_sub(3);
                let (request, attempt, spent) = which.get_mut(&mut sessions[recent..]);
                let is_good = matches!(step, Step::Use(_));
                request.operations = vec![fetch(if is_good { "s" } else { "absent" })];
                let expected = if attempt.session.expires <= world.clock.now() {
                    Err(Code::SessionExpired)
                } else if std::mem::replace(spent, true) {
                    Err(Code::SessionSpent)
                } else if is_good {
                    Ok(())
                } else {
                    Err(Code::AccessDenied)
                };
                let outcome = world.release(&request.sign(&guest.cnf), attempt).await;
                assert_eq!(outcome.map(drop).map_err(|error| error.code), expected);
                released += usize::from(expected.is_ok());
            }
            Step::Wait(seconds) => world.clock.advance(seconds),
            Step::Purge => world.server.maintain().await,
            Step::Restart => world = world.restart().await,
        }
    }
    assert_eq!(
        world.records().await.iter().filter(|record| record.outcome == Outcome::Released).count(),
        released
    );
}

proptest! {
    #![proptest_config(super::config(8))]

    #[test]
    fn the_broker_agrees_with_a_model(steps in vec(step(), 0..60)) {
        tokio::runtime::Runtime::new().unwrap().block_on(follow(steps));
    }
}
