//! Every administrative route, with the role that it needs and where that role must be held.

use actix_web::http::Method;
use keyvouch_protocol::admin::{ListQuery, VerifyAudit};

use super::guard::{AdminRoute, Over, route};
use crate::admin::access::Need::{Admin, AnyRole, Auditor, Sealer};

const GET: Method = Method::GET;
const POST: Method = Method::POST;
const PUT: Method = Method::PUT;
const PATCH: Method = Method::PATCH;
const DELETE: Method = Method::DELETE;

/// The table that the router is built from.
#[rustfmt::skip]
pub fn admin_routes() -> Vec<AdminRoute> {
    vec![
        route(GET, "/status", AnyRole, Over::Caller,
            async |admin, _| Ok(admin.status())),

        route(GET, "/keys", Auditor, Over::Listing,
            async |admin, call| admin.broker.store.keys(&call.query()?).await),
        route(POST, "/keys", Admin, Over::Member("name"),
            async |admin, call| admin.create_key(call.body()?).await),
        route(GET, "/keys/{namespace}/{name:.+}", Auditor, Over::Path,
            async |admin, call| admin.key(&call.name()?).await),
        route(PATCH, "/keys/{namespace}/{name:.+}", Admin, Over::Path,
            async |admin, call| admin.update_key(&call.name()?, call.body()?).await),
        route(POST, "/secrets", Admin, Over::Member("name"),
            async |admin, call| admin.put_secret(call.body()?).await),
        route(POST, "/sealing-keys", Sealer, Over::Member("key"),
            async |admin, call| admin.sealing_key(call.body()?).await),
        route(POST, "/rewraps", Sealer, Over::Member("key"),
            async |admin, call| admin.rewrap(call.body()?).await),
        route(GET, "/public-keys/{namespace}/{name:.+}", AnyRole, Over::Path,
            async |admin, call| admin.public_key(&call.name()?, call.query()?).await),
        route(GET, "/key-versions/{namespace}/{name:.+}", Auditor, Over::Path,
            async |admin, call| admin.broker.store.key_versions(&admin.key(&call.name()?).await?.name, call.after()?.as_deref()).await),
        route(GET, "/key-holders/{namespace}/{name:.+}", Auditor, Over::Path,
            async |admin, call| admin.broker.store.holders(&admin.key(&call.name()?).await?.name, call.after()?.as_deref()).await),
        route(GET, "/policies/{namespace}/{name:.+}", Auditor, Over::Path,
            async |admin, call| admin.broker.store.policy_versions(&admin.key(&call.name()?).await?.name, call.after()?.as_deref()).await),
        route(POST, "/policy-tests/{namespace}/{name:.+}", Admin, Over::Path,
            async |admin, call| admin.test_policy(&call.name()?, call.body()?).await),

        route(GET, "/root", Auditor, Over::Deployment,
            async |admin, _| admin.root_status().await),
        route(POST, "/root/rotations", Admin, Over::Deployment,
            async |admin, _| admin.rotate_root().await),
        route(POST, "/root/migrations", Admin, Over::Deployment,
            async |admin, call| admin.migrate_root(call.body()?).await),
        route(POST, "/root/steps", Admin, Over::Deployment,
            async |admin, _| admin.root_step().await),
        route(POST, "/working-keys", Admin, Over::Deployment,
            async |admin, call| admin.rotate_working_keys(call.body()?).await),

        route(GET, "/references", Auditor, Over::Listing,
            async |admin, call| admin.broker.store.references(&call.query()?).await),
        route(POST, "/references", Admin, Over::Member("name"),
            async |admin, call| admin.add_reference(call.body()?).await),
        route(GET, "/references/{namespace}/{name:.+}", Auditor, Over::Path,
            async |admin, call| admin.reference(&call.name()?).await),
        route(DELETE, "/references/{namespace}/{name:.+}", Admin, Over::Path,
            async |admin, call| admin.revoke_reference(&call.name()?).await),
        route(PATCH, "/references/{namespace}/{name:.+}", Admin, Over::Path,
            async |admin, call| admin.raise_floors(&call.name()?, call.body()?).await),
        route(POST, "/reference-impacts", Auditor, Over::Member("reference"),
            async |admin, call| admin.impact(call.body()?).await),
        route(POST, "/reference-comparisons", Auditor, Over::Member("reference"),
            async |admin, call| admin.compare_evidence(call.body()?).await),

        route(GET, "/endorsements", Auditor, Over::Deployment,
            async |admin, call| admin.broker.store.endorsements(call.query::<ListQuery>()?.after.as_deref()).await),
        route(POST, "/endorsements", Admin, Over::Deployment,
            async |admin, call| admin.import_endorsements(call.body()?).await),
        route(GET, "/missing-endorsements", Auditor, Over::Deployment,
            async |admin, _| admin.missing_endorsements().await),

        route(POST, "/credentials", Admin, Over::Member("reference"),
            async |admin, call| admin.issue_credential(call.body()?).await),
        route(GET, "/identities", Auditor, Over::Listing,
            async |admin, call| admin.broker.store.identities(&call.query()?).await),
        route(DELETE, "/identities/{id}", Admin, Over::Identity,
            async |admin, call| admin.revoke_identity(call.id()).await),

        route(GET, "/tokens", Auditor, Over::Listing,
            async |admin, call| admin.broker.store.tokens(&call.query()?).await),
        route(POST, "/tokens", Admin, Over::Roles,
            async |admin, call| admin.create_token(call.body()?).await),
        route(DELETE, "/tokens/{id}", Admin, Over::Token,
            async |admin, call| admin.revoke_token(call.id()).await),
        route(GET, "/namespaces/{namespace}", Auditor, Over::Path,
            async |admin, call| admin.namespace(&call.namespace()?).await),
        route(PUT, "/namespaces/{namespace}", Admin, Over::Path,
            async |admin, call| admin.set_namespace(&call.namespace()?, call.body()?).await),
        route(GET, "/approvals", Auditor, Over::Listing,
            async |admin, call| admin.broker.store.approvals(&call.query()?, admin.now).await),
        route(GET, "/approvals/{id}", Auditor, Over::Approval,
            async |admin, call| admin.approval(call.id()).await),
        route(POST, "/approvals/{id}", Admin, Over::Approval,
            async |admin, call| admin.approve(call.id()).await),
        route(DELETE, "/approvals/{id}", Admin, Over::Approval,
            async |admin, call| admin.reject(call.id()).await),

        route(GET, "/audit", Auditor, Over::Listing,
            async |admin, call| admin.broker.store.audit_records(&call.query()?).await),
        route(GET, "/audit/{id}", Auditor, Over::Record,
            async |admin, call| admin.audit_record(call.id()).await),
        route(POST, "/audit-verifications", Auditor, Over::Deployment,
            async |admin, call| admin.broker.store.verify_audit(&admin.broker.pin, &call.body::<VerifyAudit>()?.checkpoints).await),
        route(GET, "/audit-export", Auditor, Over::Deployment,
            async |admin, _| admin.broker.store.export_heading(admin.now).await),
        route(GET, "/audit-export/records", Auditor, Over::Deployment,
            async |admin, call| admin.broker.store.export_records(&call.query()?).await),
    ]
}
