//! Roles and tokens.

use keyvouch_broker::{Need, Over, admin_routes};
use serde_json::{Value, json};

use super::rig::{Rig, approve, guest, text};

#[test]
fn every_admin_route_refuses_no_credential_the_wrong_role_and_another_namespace() {
    let rig = Rig::start(|_, _| {});
    let operator = &rig.operator;
    operator.ok("key create k --allow good");
    guest(operator).ok("datakey new k");
    let [sealer, auditor, own, stranger] = [
        ("sealer", "sealer:*"),
        ("auditor", "auditor:*"),
        ("own", "admin:default"),
        ("stranger", "admin:other,sealer:other,auditor:other"),
    ]
    .map(|(name, roles)| rig.delegate(name, roles));
    rig.delegate("victim", "sealer:default");
    operator.ok("approval require");
    operator.fails("key enable k", 1, "APPROVAL_REQUIRED");
    let first = |line: &str| text(&operator.rows(line)[0]["id"]).to_owned();

    for route in admin_routes() {
        let id = match route.over {
            Over::Record => first("audit list --outcome released"),
            Over::Identity => first("identity list"),
            Over::Approval => first("approval list"),
            _ => "victim".into(),
        };
        let path =
            route.path.replace("{namespace}", "default").replace("{name:.+}", "k").replace("{id}", &id);
        let query = if route.over == Over::Listing { "?namespace=default" } else { "" };
        let (method, path) = (route.method.as_str(), format!("/v1/admin{path}{query}"));
        let body = match route.over {
            Over::Member(member) => json!({ member: "default/k" }),
            Over::Roles => json!({ "roles": ["sealer:other", "sealer:default"] }),
            _ => Value::Null,
        };
        let code = |shell| rig.http(shell, method, &path, &body).1["code"].clone();
        let (nobody, forger) = (operator.with("TOKEN", ""), operator.with("TOKEN", "kvt1.forged"));
        for shell in [&nobody, &forger] {
            assert_eq!(code(shell), "UNAUTHENTICATED", "{method} {path}");
        }
        let mut refused = match route.need {
            Need::Admin => vec![&sealer, &auditor],
            Need::Sealer => vec![&auditor],
            Need::Auditor => vec![&sealer],
            Need::AnyRole => vec![],
        };
        refused.extend((route.over != Over::Caller).then_some(&stranger));
        refused.extend((route.over == Over::Deployment).then_some(&own));
        for shell in refused {
            assert_eq!(code(shell), "FORBIDDEN", "{method} {path}");
        }
        // The same request gets past the guard with the right role, so the refusals were for the credential.
        assert_ne!(code(operator), "FORBIDDEN", "{method} {path}");
        assert!(method == "GET" || route.need != Need::AnyRole, "{method} {path}");
    }
}

#[test]
fn a_tenant_sees_nothing_of_another() {
    let rig = Rig::start(|_, _| {});
    let (operator, tenant) = (&rig.operator, rig.delegate("tenant", "admin:other"));
    approve(&tenant, "other/good");
    tenant.ok("key create other/k --allow good");
    operator.ok("key create k --allow good");
    let denial = guest(operator).fails("fetch absent", 1, "ACCESS_DENIED");

    for route in admin_routes().iter().filter(|route| route.over == Over::Listing) {
        let query = if route.path == "/audit-activity" { "?since=2020-01-01T00:00:00Z&step=60" } else { "" };
        let (status, page) =
            rig.http(&tenant, "GET", &format!("/v1/admin{}{query}", route.path), &Value::Null);
        assert!(status == 200 && !page.to_string().contains("default"), "{}: {page}", route.path);
    }
    assert_eq!(tenant.rows("key list")[0]["name"], "other/k");
    let (id, unknown) = (text(&denial["id"]), "0".repeat(24));
    assert_eq!(
        tenant.fails(&format!("explain {id}"), 1, "FORBIDDEN")["detail"],
        tenant.fails(&format!("explain {unknown}"), 1, "FORBIDDEN")["detail"]
    );
    tenant.fails(&format!("reference add other/copy --from-denial {id}"), 2, "NOT_FOUND");
    tenant.fails("token create wider --role admin:*", 1, "FORBIDDEN");
}

#[test]
fn a_token_expires_and_takes_its_descendants_with_it() {
    let rig = Rig::start(|_, _| {});
    let with = |token: String| rig.operator.with("TOKEN", token.trim());
    let parent = with(rig.operator.ok("token create parent --role admin:default --expires-in 1h"));
    let child = with(parent.ok("token create child --role admin:default --expires-in 300d"));
    let grandchild = with(child.ok("token create grandchild --role sealer:default"));
    assert_eq!(grandchild.json("status")["roles"], json!(["sealer:default"]));
    rig.shift(3600);
    for shell in [&parent, &child, &grandchild] {
        assert!(text(&shell.fails("status", 1, "UNAUTHENTICATED")["detail"]).contains("expired"));
    }
    rig.shift(0);
    rig.operator.ok("token revoke child");
    grandchild.fails("status", 1, "UNAUTHENTICATED");
    parent.fails("token create child --role sealer:default", 2, "ALREADY_EXISTS");
}
