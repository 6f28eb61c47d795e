//! A version opens its EDEKs exactly while it and its key are enabled, and never again once its waiting period has ended.

use keyvouch_broker::Settings;
use keyvouch_client::api::UpdateKey;
use keyvouch_protocol::{Clock, Code, Timestamp, edek::Context, release::Operation};
use proptest::{collection::vec, option, prelude::*, sample::Index};

use crate::support::wire::World;

const WAIT: u64 = 100;

/// Without an index, a step is for the whole key.
#[derive(Clone, Debug)]
enum Step {
    Rotate,
    Enable(Option<Index>, bool),
    Destroy(Option<Index>),
    Cancel(Option<Index>),
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let target = |for_version| option::weighted(for_version, any::<Index>());
    prop_oneof![
        3 => Just(Step::Rotate),
        6 => (target(0.5), prop::bool::weighted(0.75)).prop_map(|(target, enabled)| Step::Enable(target, enabled)),
        2 => target(0.8).prop_map(Step::Destroy),
        4 => target(0.5).prop_map(Step::Cancel),
        2 => prop_oneof![Just(30), Just(WAIT), Just(2 * WAIT)].prop_map(Step::Wait),
    ]
}

#[derive(Clone, Copy)]
struct State {
    enabled: bool,
    doom: Option<Timestamp>,
}

const NEW: State = State { enabled: true, doom: None };

impl State {
    /// What `step` makes of it, if that is allowed.
    fn after(self, step: &Step, now: Timestamp) -> Option<Self> {
        match (step, self.doom) {
            (Step::Enable(_, false), doom) => Some(Self { enabled: false, doom }),
            (Step::Enable(_, true), None) => Some(NEW),
            (Step::Destroy(_), None) => Some(Self { enabled: false, doom: Some(now.plus(WAIT)) }),
            (Step::Cancel(_), Some(doom)) if now < doom => Some(Self { doom: None, ..self }),
            _ => None,
        }
    }

    fn serves(self) -> bool {
        self.enabled && self.doom.is_none()
    }
}

struct Model {
    key: State,
    versions: Vec<State>,
}

impl Model {
    /// Whether the step is allowed.
    fn take(&mut self, step: &Step, version: Option<usize>, now: Timestamp) -> bool {
        if self.key.doom.is_some() && (version.is_some() || matches!(step, Step::Rotate)) {
            return false;
        }
        if let Step::Rotate = step {
            self.versions.push(NEW);
            return true;
        }
        let state = version.map_or(&mut self.key, |at| &mut self.versions[at]);
        let is_erased = version.is_some() && state.doom.is_some_and(|doom| doom.plus(60) <= now);
        let Some(next) = state.after(step, now).filter(|_| !is_erased) else { return false };
        *state = next;
        for other in self.versions.iter_mut().filter(|_| version.is_none()) {
            match step {
                Step::Destroy(_) => other.doom = other.doom.or(next.doom),
                Step::Cancel(_) => other.doom = other.doom.filter(|doom| *doom <= now),
                _ => {}
            }
        }
        true
    }
}

async fn follow(steps: Vec<Step>) {
    let world = World::start_with(Settings { min_waiting_period: Some(WAIT), ..Settings::default() }).await;
    let (guest, name) = (world.guest().await, "k".parse().unwrap());
    let (mut model, mut keys) = (Model { key: NEW, versions: vec![NEW] }, Vec::new());
    for step in [Step::Wait(0)].into_iter().chain(steps) {
        let mut change = UpdateKey::default();
        let target = match step {
            Step::Enable(target, _) | Step::Destroy(target) | Step::Cancel(target) => target,
            _ => None,
        };
        let version = target.map(|which| which.index(model.versions.len()));
        change.version = version.map(|at| at as u32 + 1);
        match step {
            Step::Rotate => change.rotate = true,
            Step::Enable(_, enabled) => change.enabled = Some(enabled),
            Step::Destroy(_) => change.destroy_after = Some(WAIT),
            Step::Cancel(_) => change.cancel_destroy = true,
            Step::Wait(seconds) => world.clock.advance(seconds),
        }
        if let Step::Wait(_) = step {
            world.server.maintain().await;
        } else {
            let outcome = world.admin.update_key(&name, &change).await;
            assert_eq!(
                outcome.is_ok(),
                model.take(&step, version, world.clock.now()),
                "{step:?}: {outcome:?}"
            );
        }

        let newest = model.versions.len() - 1;
        let fresh = world.admin.sealing_key(&name).await;
        assert_eq!(fresh.is_ok(), model.key.serves() && model.versions[newest].serves(), "{step:?}");
        keys.extend(
            fresh.ok().filter(|_| keys.last().is_none_or(|(at, _)| *at < newest)).map(|key| (newest, key)),
        );
        for (at, key) in &keys {
            let attempt = world.attempt(&guest).await;
            let mut request = world.background_check(&guest, &attempt);
            request.operations =
                vec![Operation::OpenDataKey { edek: key.edek.clone(), context: Context::new() }];
            let opened = world.release(&request.sign(&guest.cnf), &attempt).await.map_err(|error| error.code);
            let serves = model.key.serves() && model.versions[*at].serves();
            assert_eq!(
                opened.map(|deks| deks[0] == key.dek),
                if serves { Ok(true) } else { Err(Code::AccessDenied) }
            );
        }
    }
}

proptest! {
    #![proptest_config(super::config(8))]

    #[test]
    fn the_broker_agrees_with_a_model(steps in vec(step(), 0..30)) {
        tokio::runtime::Runtime::new().unwrap().block_on(follow(steps));
    }
}
