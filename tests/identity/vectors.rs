//! The examples in WIMSE's drafts.

use std::fs;

use keyvouch_protocol::{
    Code, Result, Timestamp,
    foreign::ForeignKey,
    wimse::{self, Message, ProofKind, Wit, WorkloadKey, field, signature},
};

use super::rig::claims;
use crate::support::{json_vector, vector, wire::code};

const ORIGIN: &str = "https://workload.example.com";
const NOW: Timestamp = Timestamp(1_745_510_000);

fn text(name: &str) -> String {
    fs::read_to_string(vector(&format!("wimse/{name}"))).unwrap()
}

/// A message and its body.
fn parse(text: &str) -> (Message, String) {
    let (head, body) = text.split_once("\r\n\r\n").or(text.split_once("\n\n")).unwrap();
    let start: Vec<_> = head.split_whitespace().collect();
    let mut message =
        start[1].parse().map_or_else(|_| Message::request(start[0], start[1]), Message::response);
    head.lines()
        .skip(1)
        .map(|line| line.split_once(':').unwrap())
        .for_each(|(name, value)| message.add(name, value));
    (message, body.into())
}

fn wit(token: &str, domain: &str, now: Timestamp) -> Result<Wit> {
    Wit::verify(token, &domain.parse()?, &ForeignKey::parse_all(&text("issuer-public.jwk.json"))?, now)
}

fn authenticate(text: &str, origin: &str, now: Timestamp) -> Result<String> {
    let (request, body) = parse(text);
    let proven =
        wimse::prove(&request, wit(request.one(field::WIT)?.unwrap(), "example.com", now)?, origin, now)?;
    if ProofKind::of(&request) == ProofKind::Signature {
        signature::check_body(&request, body.as_bytes())?;
    }
    Ok(proven.id().into())
}

fn confirmed_key(message: &Message) -> WorkloadKey {
    WorkloadKey::from_jwk(&claims(message.one(field::WIT).unwrap().unwrap())["cnf"]["jwk"]).unwrap()
}

fn key(name: &str) -> WorkloadKey {
    WorkloadKey::from_jwk(&json_vector(&format!("wimse/{name}-private.jwk.json"))).unwrap()
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_example_wit_is_good_in_its_domain_and_its_time() {
    let token = text("wit.jwt");
    let good = wit(token.trim(), "example.com", NOW).unwrap();
    assert_eq!((good.subject(), good.key()), ("wimse://example.com/specific-workload", &key("workload")));
    for (domain, now) in
        [("example.co", NOW), ("example.org", NOW), ("example.com", Timestamp(1_745_512_510))]
    {
        assert_eq!(code(wit(token.trim(), domain, now)), Code::WitInvalid);
    }
    assert_eq!(code(wit(text("wpt-01.jwt").trim(), "example.com", NOW)), Code::WitInvalid);
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_example_requests_are_accepted_and_changed_ones_are_not() {
    assert!(text("wpt-01-request.http").contains(text("wpt-01.jwt").trim()));
    for (name, id, expires, (from, to)) in [
        ("wpt-01-request.http", "__bwc4ESC3acc2LTC1-_x", 1_745_510_016, ("Bearer 16", "Bearer 17")),
        (
            "generated-wpt-02-request.http",
            "__bwc4ESC3acc2LTC1-_x",
            1_745_510_016,
            ("Host:", "Authorization: Bearer"),
        ),
        ("generated-httpsig-07-request.http", "3q2-78r-ur4BAgMEBQYHCA", 1_745_510_200, ("please", "PLEASE")),
    ] {
        let request = text(name);
        assert_eq!(authenticate(&request, ORIGIN, NOW).unwrap(), id);
        for refused in [
            authenticate(&request.replace(from, to), ORIGIN, NOW),
            authenticate(&request.replace("POST /path", "POST /other"), ORIGIN, NOW),
            authenticate(&request.replace("Host:", "Txn-Token:"), ORIGIN, NOW),
            authenticate(&request, "https://other.example.com", NOW),
            authenticate(&request, ORIGIN, Timestamp(expires)),
            authenticate(&request, ORIGIN, NOW.minus(1000)),
        ] {
            assert_eq!(code(refused), Code::ProofInvalid, "{name}");
        }
    }
    let base = signature::base(&parse(&text("generated-httpsig-07-request.http")).0, None);
    assert_eq!(base.unwrap(), text("generated-httpsig-07-request.base.txt"));
}

/// The key that issued these WITs was not published.
#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_example_message_signatures_are_good() {
    let (origin, now) = ("https://svcb.example.com", Timestamp(1_785_155_900));
    for (name, now) in
        [("httpsig-03-request.http", Timestamp(1_774_809_100)), ("httpsig-06-request.http", now)]
    {
        let ((request, _), (changed, _)) =
            (parse(&text(name)), parse(&text(name).replace("vanilla", "mint")));
        assert_eq!(signature::verify(&request, &confirmed_key(&request), origin, now).unwrap(), "abcd1111");
        assert_eq!(
            code(signature::verify(&changed, &confirmed_key(&request), origin, now)),
            Code::ProofInvalid
        );
    }
    let ((request, _), (response, body)) =
        (parse(&text("httpsig-06-request.http")), parse(&text("httpsig-06-response.http")));
    assert_eq!(
        [confirmed_key(&request), confirmed_key(&response)],
        [key("httpsig-06-caller"), key("httpsig-06-callee")]
    );
    assert_eq!(signature::base(&request, None).unwrap(), text("httpsig-06-request.base.txt"));
    assert_eq!(signature::base(&response, Some(&request)).unwrap(), text("httpsig-06-response.base.txt"));
    signature::verify_response(&response, &request, &confirmed_key(&response), now).unwrap();
    signature::check_body(&response, body.as_bytes()).unwrap();
    assert_eq!(code(signature::check_body(&response, body.trim_end().as_bytes())), Code::ProofInvalid);
    assert_eq!(
        code(signature::verify_response(&response, &request, &confirmed_key(&request), now)),
        Code::ProofInvalid
    );
}
