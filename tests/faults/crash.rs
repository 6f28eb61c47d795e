//! `kill -9` under load. `KEYVOUCH_TEST_KILLS` sets how often.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    env,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::join_all;
use keyvouch_client::{Class, Code, Error, Operation, api::CreateKey};
use keyvouch_protocol::{json, reply::Problem};
use tokio::time::sleep;

use super::{admin, guest};
use crate::{
    kms::postgres::new_database,
    support::{
        mock::{self, Response},
        process::{Dev, Serving},
    },
};

/// Where the broker is now, and the release requests that it has answered with a key.
#[derive(Default)]
struct Wire {
    url: String,
    answered: Vec<Vec<u8>>,
}

/// A load balancer, which keeps what it would take to replay a release.
fn balancer(wire: Arc<Mutex<Wire>>) -> String {
    mock::serve(move |request| {
        let wire = Arc::clone(&wire);
        async move {
            let url = format!("{}{}", wire.lock().unwrap().url, request.target);
            let response = mock::try_send(&url, request.body.clone()).await.unwrap_or(Response::new(502, ""));
            if response.status == 200 && request.target == "/v1/release" {
                wire.lock().unwrap().answered.push(request.body);
            }
            response
        }
    })
}

/// With `standby`, another replica is running already, and takes over from each one that is lost.
async fn nothing_is_lost(words: &str, standby: bool) {
    let kills = env::var("KEYVOUCH_TEST_KILLS").map_or(4, |count| count.parse().unwrap());
    let mut dev = Dev::start_with(words);
    dev.secret("s", "--allow good");
    let wire = Arc::new(Mutex::new(Wire::default()));
    let url = balancer(Arc::clone(&wire));
    let guests: Vec<_> = (0..8)
        .map(|number| format!("guest-{number}"))
        .map(|name| guest(&dev, &url, "good", &name, &name))
        .collect();
    let (received, created, mut replays) = (RefCell::new(Vec::new()), RefCell::new(Vec::new()), 0);

    for round in 0..kills {
        let start = || Serving::start(&dev.operator, &format!("--dev --data-dir data {words}"));
        let other = standby.then(start);
        wire.lock().unwrap().url.clone_from(&dev.serving.url);
        let (operator, is_dead) = (admin(&dev, &dev.serving.url), Cell::new(false));
        let is_outage = |error: Error| assert_eq!(error.code.class(), Class::Unavailable, "{error}");
        let fetch = async |guest: &keyvouch_client::Guest| {
            while !is_dead.get() {
                let released = guest.one(Operation::FetchSecret { key: "s".parse().unwrap() }).await;
                released.map_or_else(is_outage, |released| received.borrow_mut().push(released.id));
            }
        };
        let administer = async {
            for number in (0..).take_while(|_| !is_dead.get()) {
                let request =
                    CreateKey::new(format!("k{round}-{number}").parse().unwrap(), vec!["good".into()]);
                let key = operator.create_key(&request).await;
                key.map_or_else(is_outage, |key| created.borrow_mut().push(key.name.to_string()));
            }
        };
        let kill = async {
            let enough = (received.borrow().len() + 5 + round % 16, created.borrow().len() + 1);
            while received.borrow().len() < enough.0 || created.borrow().len() < enough.1 {
                sleep(Duration::from_millis(1)).await;
            }
            dev.serving.child.kill().unwrap();
            is_dead.set(true);
        };
        tokio::join!(join_all(guests.iter().map(fetch)), administer, kill);

        dev.serving.child.wait().unwrap();
        dev.serving = other.unwrap_or_else(start);
        let answered = std::mem::take(&mut wire.lock().unwrap().answered);
        for request in answered {
            let refusal = mock::send(&format!("{}/v1/release", dev.serving.url), request).await;
            assert_eq!(json::decode::<Problem>(&refusal.body).unwrap().error.code, Code::SessionSpent);
            replays += 1;
        }
    }

    let operator = dev.operator.with("URL", &dev.serving.url);
    let column = |line, name: &str| -> BTreeSet<String> {
        operator.rows(line).iter().map(|row| row[name].as_str().unwrap().into()).collect()
    };
    let (recorded, keys) = (column("audit list --outcome released", "id"), column("key list", "name"));
    let (received, created) = (received.take(), created.take());
    assert!(received.iter().all(|id| recorded.contains(id)));
    assert!(created.iter().all(|name| keys.contains(name)));
    assert_eq!(column("audit list --outcome denied", "code"), BTreeSet::new());
    operator.ok("audit verify");
    println!(
        "{kills} kills: {} keys received, {} recorded; {} writes acknowledged; {replays} replays refused",
        received.len(),
        recorded.len(),
        created.len()
    );
}

#[tokio::test]
async fn sqlite_loses_nothing() {
    nothing_is_lost("", false).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_loses_nothing() {
    let url = new_database(&env::var("KEYVOUCH_TEST_POSTGRES").unwrap()).await;
    nothing_is_lost(&format!("--database {url}"), false).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_lost_replica_loses_nothing() {
    let url = new_database(&env::var("KEYVOUCH_TEST_POSTGRES").unwrap()).await;
    nothing_is_lost(&format!("--database {url}"), true).await;
}
