//! A disk that takes no more. A limit on the size of files stands in for it, which needs no root.

use keyvouch_client::{Class, Operation};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::guest;
use crate::support::process::Dev;

#[tokio::test]
async fn no_key_leaves_without_its_record_and_service_resumes_by_itself() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let guest = guest(&dev, &dev.serving.url, "good", "", "state");
    let fetch = async || guest.one(Operation::FetchSecret { key: "s".parse().unwrap() }).await;
    let limit = |current| {
        prlimit(Some(Pid::from_child(&dev.serving.child)), Resource::Fsize, Rlimit { current, maximum: None })
            .unwrap()
    };

    let mut received = vec![fetch().await.unwrap().id];
    limit(Some(dev.operator.path("data/keyvouch.db-wal").metadata().unwrap().len() + 200_000));
    let outage = loop {
        match fetch().await {
            Ok(released) => received.push(released.id),
            Err(error) => break error,
        }
    };
    assert_eq!(outage.code.class(), Class::Unavailable, "{outage}");
    limit(Some(1));
    dev.operator.fails("key create k --allow good", 3, "UNAVAILABLE");
    dev.guest("other").with("TIMEOUT", 0).fails("fetch s", 3, "UNAVAILABLE");

    limit(None);
    received.push(fetch().await.unwrap().id);
    let recorded = dev.operator.rows("audit list --outcome released");
    assert_eq!(recorded.iter().map(|record| record["id"].as_str().unwrap()).collect::<Vec<_>>(), received);
    assert!(dev.operator.rows("audit list --outcome denied").is_empty());
    dev.operator.ok("audit verify");
}
