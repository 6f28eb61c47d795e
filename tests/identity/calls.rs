//! Guards in each of their forms, called directly.

use std::net::TcpListener;

use actix_web::{App, HttpRequest, HttpServer, middleware::from_fn, web};
use keyvouch_channel::wimse::{
    Call, Caller, CallerOptions, Guard, GuardOptions, ProofKind, Workload, actix::attested,
};
use keyvouch_client::{Endpoint, Model};
use keyvouch_protocol::{cmw::Cmw, crypto::from_b64u};
use serde_json::json;

use super::rig::{
    EVIDENCE, Fields, ORIGIN, RESULT, WIT, backend, claims, echo, guard, headers, send, verdict, with,
};
use crate::support::{mock::http, process::Dev, wire::World};

#[test]
fn the_fields_are_those_of_the_draft() {
    let dev = Dev::start();
    let fields = headers(&dev.guest("good"), "/a%20b?c#d --model passport");
    assert_eq!(fields.keys().collect::<Vec<_>>(), [RESULT, WIT, "Workload-Proof-Token"]);
    let (proof, ear) =
        (claims(&fields["Workload-Proof-Token"]), &claims(&fields[RESULT])["submods"]["guest"]);
    assert_eq!(proof["aud"], format!("{ORIGIN}/a%20b"));
    assert_eq!(ear["eat_nonce"], proof["jti"]);
    assert!(ear["ear_verified_attester_key"].as_str().unwrap().starts_with("-----BEGIN PUBLIC KEY-----\n"));
    let attributes =
        json!({ "extractable": true, "never-extractable": false, "sensitive": false, "local": true });
    assert_eq!(ear["ear_attester_claims"]["key-attributes"], attributes);

    let fields = headers(&dev.guest("good"), "/ --model background-check");
    assert_eq!(Cmw::parse(&from_b64u(&fields[EVIDENCE]).unwrap()).unwrap().records()[0].indicator, Some(4));
    dev.guest("evil").fails(&format!("wimse headers {ORIGIN}"), 1, "MEASUREMENT_REJECTED");
    dev.guest("good").fails("wimse headers orders.example", 2, "BAD_INPUT");
}

#[tokio::test]
async fn a_backend_hears_of_its_caller_from_the_guard_alone() {
    let dev = Dev::start();
    let (_guard, url) =
        guard(&dev.operator, &format!("--upstream {} --allow good --origin {ORIGIN}/shop/", backend()));
    let mut fields = headers(&dev.guest("good"), "/shop/orders --proof authorization");
    for name in
        ["Keyvouch-Workload", "keyvouch_identity", "Keyvouch.References", "X-Forwarded-Client-Cert", "Host"]
    {
        fields.insert(name.into(), "forged".into());
    }
    fields.insert("Connection".into(), "keyvouch-workload".into());
    let (status, seen) = send(http().get(format!("{url}/orders")), &fields).await;
    assert_eq!(status, 200, "{seen}");
    assert!(!seen["lines"].to_string().contains("forged"), "{seen}");
    let names: Vec<_> = seen["fields"].as_object().unwrap().keys().collect();
    assert_eq!(
        names,
        [
            "accept",
            "host",
            "keyvouch-identity",
            "keyvouch-platform",
            "keyvouch-references",
            "keyvouch-workload"
        ]
    );
    assert_eq!(seen["fields"]["keyvouch-identity"], dev.operator.rows("identity list")[0]["id"]);

    let replayed = fields
        .iter()
        .fold(http().get(format!("{url}/orders")), |request, (name, value)| request.header(name, value));
    assert_eq!(replayed.send().await.unwrap().headers()["www-authenticate"], "WPT");
    // The audience is the configured one, whatever the caller says that it called.
    let elsewhere: Fields =
        serde_json::from_value(dev.guest("good").json("wimse headers https://other.example/shop/orders"))
            .unwrap();
    let elsewhere = with(&elsewhere, "Host", Some("other.example"));
    assert_eq!(verdict(http().get(format!("{url}/orders")), &elsewhere).await, "400 PROOF_INVALID");
}

#[tokio::test]
async fn a_guard_applies_the_gates_and_its_policy() {
    let (dev, stranger) = (Dev::start(), Dev::start());
    let debug = dev.guest("debug").with("SIM_DEBUG", 1);
    let tenant = dev.guest("good").with("NAMESPACE", "team");
    for (name, guest) in [("other", &dev.guest("other")), ("debug", &debug), ("team/good", &tenant)] {
        dev.approve(name, guest);
    }
    dev.operator.write("p.rego", "package p\nallow if input.context.path != \"/admin\"");
    let (_guard, url) =
        guard(&dev.operator, &format!("--upstream {} --allow good,debug --policy p.rego", backend()));
    for model in ["passport", "background-check"] {
        for (guest, path, expected) in [
            (&dev.guest("good"), "/", "200 OK"),
            (&dev.guest("good"), "/admin", "403 POLICY_DENIED"),
            (&dev.guest("other"), "/", "403 REFERENCE_NOT_ALLOWED"),
            (&debug, "/", "403 DEBUG_ENABLED"),
            (&tenant, "/", "403 NAMESPACE_MISMATCH"),
            (&stranger.guest("good"), "/", "400 WIT_INVALID"),
        ] {
            let fields = headers(guest, &format!("{path} --model {model}"));
            assert_eq!(verdict(http().get(format!("{url}{path}")), &fields).await, expected, "{model}");
        }
    }
}

#[tokio::test]
async fn the_verifier_takes_evidence_once_and_its_outage_is_no_refusal() {
    let dev = Dev::start();
    let words = format!("--upstream {} --allow good", backend());
    let ((_one, first), (_two, second)) = (guard(&dev.operator, &words), guard(&dev.operator, &words));
    let [once, revoked, late] = [(); 3].map(|()| headers(&dev.guest("good"), "/ --model background-check"));
    assert_eq!(verdict(http().get(&first), &once).await, "200 OK");
    assert_eq!(verdict(http().get(&second), &once).await, "403 ATTESTATION_INVALID");
    dev.operator.ok("reference revoke good");
    assert_eq!(verdict(http().get(&first), &revoked).await, "403 ATTESTATION_INVALID");
    drop(dev.serving);
    assert_eq!(send(http().get(&first), &late).await.0, 503);
}

#[tokio::test]
async fn envoys_check_repeats_the_request() {
    let dev = Dev::start();
    let ((_guard, url), guest) =
        (guard(&dev.operator, "--forward-auth envoy --allow good"), dev.guest("good"));
    let fields = with(&headers(&guest, "/orders"), "X-Original-URI", Some("/orders"));
    assert_eq!(verdict(http().get(format!("{url}/admin")), &fields).await, "400 PROOF_INVALID");
    let request = fields
        .iter()
        .fold(http().get(format!("{url}/orders")), |request, (name, value)| request.header(name, value));
    let response = request.send().await.unwrap();
    assert_eq!(
        (response.status().as_u16(), &response.headers()["keyvouch-references"]),
        (200, &"good".parse().unwrap())
    );

    guest.write("body", "order");
    let signed = headers(&guest, "/ --proof signature --method POST --body body");
    for (partial, expected) in [(None, 400), (Some("true"), 400), (Some("false"), 200)] {
        assert_eq!(
            send(http().post(&url).body("order"), &with(&signed, "x-envoy-auth-partial-body", partial))
                .await
                .0,
            expected
        );
    }
}

#[test]
fn a_guard_does_not_start_on_bad_settings() {
    let dev = Dev::start();
    let shell = dev
        .operator
        .with("UPSTREAM", "http://127.0.0.1:1")
        .with("LISTEN", "127.0.0.1:0")
        .with("ORIGIN", ORIGIN);
    for words in [
        "--origin orders.example",
        "--origin https://a/?b",
        "--allow team/good",
        "--max-age 0",
        "--listen nowhere",
    ] {
        shell.fails(&format!("guard --allow good {words}"), 2, "BAD_INPUT");
    }
    shell.with("PIN", "00".repeat(32)).fails("guard --allow good", 1, "PIN_MISMATCH");
}

/// The middleware and the reverse proxy, each called by one long-lived caller of the library's.
#[tokio::test]
async fn a_signature_covers_the_body_and_the_access_token() {
    let world = World::start().await;
    let new_guard = || {
        let options = GuardOptions::new(vec![world.server.pin()], ORIGIN, vec!["good".parse().unwrap()]);
        Guard::new(Endpoint::new(world.server.url()).unwrap(), options).unwrap()
    };
    let (shared, listener) = (web::Data::new(new_guard()), TcpListener::bind("127.0.0.1:0").unwrap());
    let middleware = format!("http://{}", listener.local_addr().unwrap());
    let handler = async |caller: web::ReqData<Workload>, request: HttpRequest, body: String| {
        assert_eq!(caller.references, ["good"]);
        echo(request, body).await
    };
    let app =
        move || App::new().app_data(shared.clone()).wrap(from_fn(attested)).default_service(web::to(handler));
    tokio::spawn(HttpServer::new(app).workers(1).disable_signals().listen(listener).unwrap().run());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = format!("http://{}", listener.local_addr().unwrap());
    let server = keyvouch_channel::wimse::GuardServer::reverse_proxy(new_guard(), &backend()).unwrap();
    tokio::spawn(server.serve(listener, std::future::pending()));

    for model in [Model::Passport, Model::BackgroundCheck] {
        let mut options = CallerOptions::default();
        (options.model, options.proof) = (model, ProofKind::Signature);
        let caller = Caller::new(world.client(world.server.url(), |_| {}), options).unwrap();
        let declared = [("Content-Type", "text/plain"), ("Authorization", "Bearer token")];
        let call = declared
            .iter()
            .fold(Call::new("POST", ORIGIN).unwrap(), |call, (name, value)| call.field(name, value));
        let fields_for = async |call: &Call| -> Fields {
            let made =
                caller.fields(call).await.unwrap().into_iter().map(|(name, value)| (name.into(), value));
            made.chain(declared.map(|(name, value)| (name.into(), value.into()))).collect()
        };
        for url in [&middleware, &proxy] {
            let (fields, bodiless) =
                (fields_for(&call.clone().body(b"order")).await, fields_for(&call).await);
            assert_eq!(fields[WIT], bodiless[WIT]);
            let post = |body: &'static str| http().post(url).body(body);
            assert_eq!(verdict(post("other"), &fields).await, "400 PROOF_INVALID");
            assert_eq!(verdict(post("added"), &bodiless).await, "400 PROOF_INVALID");
            assert_eq!(
                verdict(post("order"), &with(&fields, "Authorization", Some("Bearer another"))).await,
                "400 PROOF_INVALID"
            );
            assert_eq!(verdict(post("order"), &Fields::new()).await, "403 ATTESTATION_MISSING");
            let (status, seen) =
                send(post("order"), &with(&fields, "Keyvouch-Workload", Some("forged"))).await;
            assert_eq!((status, seen["body"].as_str()), (200, Some("order")));
            assert!(
                !seen.to_string().contains("forged") && seen["fields"]["authorization"] == "Bearer token"
            );
            assert_eq!(verdict(post("order"), &fields).await, "400 PROOF_REPLAYED");
        }
    }
}
