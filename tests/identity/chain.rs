//! Guests that renew with their host's result.

use base64::{Engine, engine::general_purpose::STANDARD};
use keyvouch_client::attester::Simulated;
use keyvouch_protocol::{Code, Namespace, chain};

use crate::{
    docs::{blocks, page},
    kms::postgres::new_database,
    platforms::swtpm::Swtpm,
    support::{
        process::{Dev, Shell},
        wire::{World, code},
    },
};

/// `guest`, once `host` has vouched for it in the file `name`.
fn hosted(guest: &Shell, host: &Shell, name: &str) -> Shell {
    let guest = guest.with("HOST_RESULT", name);
    guest.write(name, host.ok(&format!("chain vouch {}", guest.ok("chain id"))));
    guest
}

fn revoke(dev: &Dev, guest: &Shell) {
    dev.operator.ok(&format!("identity revoke {}", guest.ok("chain id")));
}

#[test]
#[ignore = "needs swtpm"]
fn a_key_requires_a_tpm_host_until_that_host_is_revoked() {
    let dev = Dev::start();
    let (tpm, other_tpm) = (Swtpm::start(&dev.operator, "tpm"), Swtpm::start(&dev.operator, "other"));
    let (host, other) = (tpm.guest(&dev.guest("host"), "tpm"), other_tpm.guest(&dev.guest("other"), "tpm"));
    dev.approve("rack-7", &host);
    dev.approve("rack-8", &other);
    dev.operator.write("p.rego", &blocks(&page("enrolment.md"), "rego policy")[0]);
    dev.secret("s", "--allow good --policy p.rego");
    dev.secret("anywhere", "--allow good");

    let instance = |name: &str| dev.guest("good").with("STATE_DIR", name);
    let (guest, neighbour) =
        (hosted(&instance("a"), &host, "a.result"), hosted(&instance("b"), &other, "b.result"));
    for model in ["passport", "background-check"] {
        assert_eq!(guest.with("RATS_MODEL", model).ok("fetch s"), "s");
    }
    let record = dev.operator.rows("audit list --outcome released").pop().unwrap();
    assert_eq!(record["facts"]["hosts"][0]["identity"], host.ok("chain id").trim());
    for refused in [&instance("c"), &neighbour] {
        assert_eq!(dev.explain(&refused.fails("fetch s", 1, "ACCESS_DENIED"))["code"], "POLICY_DENIED");
    }
    neighbour.with("HOST_RESULT", "a.result").fails("fetch s", 1, "HOST_INVALID");

    revoke(&dev, &host);
    guest.fails("fetch s", 1, "IDENTITY_REVOKED");
    instance("a").fails("fetch anywhere", 1, "IDENTITY_REVOKED");
    assert_eq!(neighbour.ok("fetch anywhere"), "anywhere");
    // A host whose boot changes revokes itself at its next renewal, and its guests with it.
    other_tpm.extend(7);
    other.fails("chain id", 1, "MEASUREMENT_REJECTED");
    neighbour.fails("fetch anywhere", 1, "HOST_INVALID");
}

/// On a dev broker with these further words.
fn a_revocation_reaches_down_the_chain(words: &str) {
    let dev = Dev::start_with(words);
    dev.approve("host", &dev.guest("host"));
    dev.secret("s", "--allow good");
    let (top, bystander) = (dev.guest("host"), dev.guest("host").with("STATE_DIR", "bystander"));
    let mut line = vec![top.clone()];
    for depth in 0..=chain::DEPTH {
        let guest = dev.guest("good").with("STATE_DIR", format!("state-{depth}"));
        line.push(hosted(&guest, &line[depth], &format!("result-{depth}")));
    }
    assert_eq!(line[chain::DEPTH].ok("fetch s"), "s");
    let record = dev.operator.rows("audit list --outcome released").pop().unwrap();
    assert_eq!(record["facts"]["hosts"][chain::DEPTH - 1]["references"][0], "host");
    line[chain::DEPTH + 1].fails("fetch s", 1, "HOST_INVALID");
    hosted(&top, &line[1], "loop").fails("fetch s", 1, "HOST_INVALID");
    hosted(&line[1], &bystander, "moved").ok("fetch s");

    revoke(&dev, &top);
    for guest in &line[1..=chain::DEPTH] {
        guest.with("HOST_RESULT", "").fails("fetch s", 1, "IDENTITY_REVOKED");
    }
    let guest = hosted(&dev.guest("good"), &bystander, "result");
    assert_eq!(guest.ok("fetch s"), "s");
    dev.operator.ok("reference revoke host");
    guest.fails("fetch s", 1, "HOST_INVALID");
}

#[test]
fn chains_nest() {
    a_revocation_reaches_down_the_chain("");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn chains_nest_on_postgres() {
    let url = new_database(&std::env::var("KEYVOUCH_TEST_POSTGRES").unwrap()).await;
    a_revocation_reaches_down_the_chain(&format!("--database {url}"));
}

#[test]
fn a_host_of_another_tenant_does_not_count() {
    let dev = Dev::start();
    let host = dev.guest("host").with("NAMESPACE", "team");
    dev.approve("team/good", &host);
    dev.secret("s", "--allow good");
    hosted(&dev.guest("good"), &host, "result").fails("fetch s", 1, "HOST_INVALID");
    dev.operator.write("junk", STANDARD.encode("junk"));
    dev.guest("good").with("HOST_RESULT", "junk").fails("fetch s", 1, "HOST_INVALID");
    dev.guest("good").with("HOST_RESULT", "absent").fails("fetch s", 2, "BAD_INPUT");
}

#[tokio::test]
async fn a_hosts_public_results_do_not_count_and_its_revocation_overtakes_a_passport() {
    let world = World::start().await;
    // Another running instance, so that barring it does not bar the guest by itself.
    let (mut machine, namespace) = (world.simulation("good"), Namespace::default());
    machine.instance = "host".into();
    let attester = Simulated::snp(machine).unwrap();
    let host = world.bootstrap(world.enrol(&attester, &namespace).await, attester, namespace).await;
    let guest = world.guest().await;
    let mut terms = world.attempt(&host).await.terms;
    let ordinary = world.renew(&host, &terms).await.unwrap();
    terms.extensions.insert(chain::GUEST.into(), guest.id.as_bytes().into());
    let for_another_party = world.renew(&host, &terms).await.unwrap();
    terms.audience = chain::AUDIENCE.into();
    let vouched = world.renew(&host, &terms).await.unwrap();

    let mut attempt = world.attempt(&guest).await;
    for result in [host.first_result.clone(), ordinary, for_another_party] {
        attempt.terms.extensions.insert(chain::HOST.into(), result);
        assert_eq!(code(world.renew(&guest, &attempt.terms).await), Code::HostInvalid);
    }
    attempt.terms.extensions.insert(chain::HOST.into(), vouched);
    let request = world.passport(&guest, &attempt).await;
    world.admin.revoke_identity(&host.id).await.unwrap();
    assert_eq!(code(world.release(&request.sign(&guest.cnf), &attempt).await), Code::IdentityRevoked);
}
