//! A Verifier and a broker in two processes, with nothing shared.

use crate::support::process::{Dev, Serving, Shell};

struct Split {
    verifier: Dev,
    operator: Shell,
    _broker: Serving,
}

impl Split {
    fn start(words: &str) -> Self {
        let verifier = Dev::start_with("--role verifier");
        let Serving { url, pin, .. } = &verifier.serving;
        let shell = Shell::new(&verifier.dir);
        let broker = Serving::start(
            &shell,
            &format!("--data-dir broker --role broker --issuer corp={pin}@{url} {words}"),
        );
        let operator =
            shell.with("URL", &broker.url).with("PIN", &broker.pin).with("TOKEN_FILE", "broker/admin.token");
        operator.write("value", "value");
        Self { verifier, operator, _broker: broker }
    }

    fn guest(&self, image: &str) -> Shell {
        let Serving { url, pin, .. } = &self.verifier.serving;
        let guest = self.verifier.guest(image).with("VERIFIER_URL", url).with("VERIFIER_PIN", pin);
        guest.with("URL", self.operator.get("URL")).with("PIN", self.operator.get("PIN")).with("TIMEOUT", 0)
    }

    /// The true cause of a refusal, from the broker's log.
    fn denial(&self, guest: &Shell, line: &str) -> String {
        let error: serde_json::Value =
            serde_json::from_str(&guest.run(&format!("{line} --json")).exits(1).stderr).unwrap();
        self.operator.json(&format!("explain {}", error["id"].as_str().unwrap()))["code"]
            .as_str()
            .unwrap()
            .into()
    }
}

#[test]
fn a_key_is_released_in_both_models_until_the_verifier_withdraws() {
    let split = Split::start("--dev");
    split.operator.ok("secret put s value --allow corp:good --accept issuer:corp");
    let guests = ["background-check", "passport"].map(|model| split.guest("good").with("RATS_MODEL", model));
    for guest in &guests {
        assert_eq!(guest.ok("fetch s"), "value");
    }
    let holder = &split.operator.rows("key holders s")[0];
    assert!(
        holder["actor"].as_str().unwrap().starts_with("issuer:corp:") && holder["releases"] == 2,
        "{holder}"
    );
    assert!(split.operator.rows("identity list").is_empty());
    split.guest("bad").fails("fetch s", 1, "MEASUREMENT_REJECTED");

    split.verifier.operator.ok("reference revoke good");
    for guest in &guests {
        guest.fails("fetch s", 1, "MEASUREMENT_REJECTED");
    }
}

#[test]
fn a_key_opts_in_and_names_the_issuers_reference_or_its_own() {
    let split = Split::start("--dev");
    let (operator, guest) = (&split.operator, split.guest("good"));
    operator.ok("secret put closed value --allow corp:good");
    operator.ok("secret put other value --allow corp:other --accept issuer:corp");
    operator.ok("secret put tenant/s value --allow corp:* --accept issuer:corp");
    operator.ok("secret put any value --allow corp:* --accept issuer:corp");
    for (name, cause) in [
        ("closed", "ORIGIN_NOT_ACCEPTED"),
        ("other", "REFERENCE_NOT_ALLOWED"),
        ("tenant/s", "NAMESPACE_MISMATCH"),
    ] {
        assert_eq!(split.denial(&guest, &format!("fetch {name}")), cause);
    }
    assert_eq!(guest.ok("fetch any"), "value");

    let id = operator.rows("audit list --outcome denied")[0]["id"].as_str().unwrap().to_owned();
    operator.ok(&format!("reference add ours --from-denial {id}"));
    operator.ok("key update other --allow ours --disallow corp:other");
    assert_eq!(guest.ok("fetch other"), "value");
    operator.ok("reference revoke ours");
    assert_eq!(split.denial(&guest, "fetch other"), "REFERENCE_NOT_ALLOWED");

    operator.fails("secret put s value --allow corp:good --accept issuer:typo", 2, "NOT_FOUND");
    assert!(
        operator.fails("secret put s value --allow good", 2, "NOT_FOUND")["detail"]
            .as_str()
            .unwrap()
            .contains("ISSUER:good")
    );
}

#[test]
fn each_role_does_only_its_part_and_an_absent_verifier_is_an_outage() {
    let mut split = Split::start("");
    let guest = split.guest("good");
    split.operator.ok("secret put s value --allow corp:good --accept issuer:corp");
    assert_eq!(split.denial(&guest, "fetch s"), "HARDWARE_REQUIRED");
    split.verifier.operator.fails("key create k --allow good", 2, "BAD_INPUT");
    guest.with("VERIFIER_URL", "").fails("fetch s", 1, "REPLY_INVALID");

    let stranger = Dev::start();
    let elsewhere = stranger
        .guest("good")
        .with("VERIFIER_URL", &stranger.serving.url)
        .with("VERIFIER_PIN", &stranger.serving.pin);
    for model in ["background-check", "passport"] {
        let elsewhere =
            elsewhere.with("URL", guest.get("URL")).with("PIN", guest.get("PIN")).with("RATS_MODEL", model);
        elsewhere.fails("fetch s", 1, "RESULT_INVALID");
    }

    split.verifier.serving.child.kill().unwrap();
    guest.run("fetch s").exits(3);
    split.operator.fails("serve --role broker --data-dir alone", 2, "BAD_INPUT");
}
