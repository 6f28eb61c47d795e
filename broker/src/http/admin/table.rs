//! Every administrative route, with the role that it needs and where that role must be held.

use actix_web::http::Method;
use keyvouch_protocol::admin::{ListQuery, VerifyAudit};

use super::guard::{AdminRoute, Body, Over, Params, route};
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
        route(GET, "/status", AnyRole, Over::Caller, "The broker's version and pin, and who the caller is",
            async |admin, _, ()| Ok(admin.status())),

        route(GET, "/keys", Auditor, Over::Listing, "List keys",
            async |admin, _, Params(query)| admin.broker.store.keys(&query).await),
        route(POST, "/keys", Admin, Over::Member("name"), "Create or import a key",
            async |admin, _, Body(body)| admin.create_key(body).await),
        route(GET, "/keys/{namespace}/{name:.+}", Auditor, Over::Path, "Show a key",
            async |admin, call, ()| admin.key(&call.name()?).await),
        route(PATCH, "/keys/{namespace}/{name:.+}", Admin, Over::Path, "Change a key's rules, state or schedule, or rotate it",
            async |admin, call, Body(body)| admin.update_key(&call.name()?, body).await),
        route(POST, "/secrets", Admin, Over::Member("name"), "Store a secret, or a new version of one",
            async |admin, _, Body(body)| admin.put_secret(body).await),
        route(POST, "/sealing-keys", Sealer, Over::Member("key"), "A fresh DEK to seal a file with",
            async |admin, _, Body(body)| admin.sealing_key(body).await),
        route(POST, "/rewraps", Sealer, Over::Member("key"), "Move an EDEK to its key's newest version",
            async |admin, _, Body(body)| admin.rewrap(body).await),
        route(GET, "/public-keys/{namespace}/{name:.+}", AnyRole, Over::Path, "The public half of a key pair",
            async |admin, call, Params(query)| admin.public_key(&call.name()?, query).await),
        route(GET, "/key-versions/{namespace}/{name:.+}", Auditor, Over::Path, "List a key's versions",
            async |admin, call, Params(page): Params<ListQuery>| admin.broker.store.key_versions(&admin.key(&call.name()?).await?.name, page.after.as_deref()).await),
        route(GET, "/key-holders/{namespace}/{name:.+}", Auditor, Over::Path, "List who received each version",
            async |admin, call, Params(page): Params<ListQuery>| admin.broker.store.holders(&admin.key(&call.name()?).await?.name, page.after.as_deref()).await),
        route(GET, "/policies/{namespace}/{name:.+}", Auditor, Over::Path, "List a key's policies",
            async |admin, call, Params(page): Params<ListQuery>| admin.broker.store.policy_versions(&admin.key(&call.name()?).await?.name, page.after.as_deref()).await),
        route(POST, "/policy-tests/{namespace}/{name:.+}", Admin, Over::Path, "Replay recorded decisions against a draft policy",
            async |admin, call, Body(body)| admin.test_policy(&call.name()?, body).await),

        route(GET, "/root", Auditor, Over::Deployment, "What is under which root key",
            async |admin, _, ()| admin.root_status().await),
        route(POST, "/root/rotations", Admin, Over::Deployment, "Give the root key a new version",
            async |admin, _, ()| admin.rotate_root().await),
        route(POST, "/root/migrations", Admin, Over::Deployment, "Change to another root key",
            async |admin, _, Body(body)| admin.migrate_root(body).await),
        route(POST, "/root/steps", Admin, Over::Deployment, "Rewrap some more keys under the present root",
            async |admin, _, ()| admin.root_step().await),
        route(POST, "/working-keys", Admin, Over::Deployment, "Replace the working keys",
            async |admin, _, Body(body)| admin.rotate_working_keys(body).await),

        route(GET, "/references", Auditor, Over::Listing, "List references",
            async |admin, _, Params(query)| admin.broker.store.references(&query).await),
        route(POST, "/references", Admin, Over::Member("name"), "Approve a build",
            async |admin, _, Body(body)| admin.add_reference(body).await),
        route(GET, "/references/{namespace}/{name:.+}", Auditor, Over::Path, "Show a reference",
            async |admin, call, ()| admin.reference(&call.name()?).await),
        route(DELETE, "/references/{namespace}/{name:.+}", Admin, Over::Path, "Revoke a reference",
            async |admin, call, ()| admin.revoke_reference(&call.name()?).await),
        route(PATCH, "/references/{namespace}/{name:.+}", Admin, Over::Path, "Raise a reference's TCB floors",
            async |admin, call, Body(body)| admin.raise_floors(&call.name()?, body).await),
        route(POST, "/reference-impacts", Auditor, Over::Member("reference"), "List the identities that a change would lock out",
            async |admin, _, Body(body)| admin.impact(body).await),
        route(POST, "/reference-comparisons", Auditor, Over::Member("reference"), "Compare Evidence with a reference",
            async |admin, _, Body(body)| admin.compare_evidence(body).await),

        route(GET, "/endorsements", Auditor, Over::Deployment, "List stored endorsements",
            async |admin, _, Params(page): Params<ListQuery>| admin.broker.store.endorsements(page.after.as_deref()).await),
        route(POST, "/endorsements", Admin, Over::Deployment, "Import endorsements",
            async |admin, _, Body(body)| admin.import_endorsements(body).await),
        route(GET, "/missing-endorsements", Auditor, Over::Deployment, "List endorsements that guests lacked",
            async |admin, _, ()| admin.missing_endorsements().await),

        route(POST, "/credentials", Admin, Over::Member("reference"), "Make an enrolment credential",
            async |admin, _, Body(body)| admin.issue_credential(body).await),
        route(GET, "/identities", Auditor, Over::Listing, "List identities",
            async |admin, _, Params(query)| admin.broker.store.identities(&query).await),
        route(DELETE, "/identities/{id}", Admin, Over::Identity, "Revoke an identity",
            async |admin, call, ()| admin.revoke_identity(call.id()).await),

        route(GET, "/tokens", Auditor, Over::Listing, "List tokens",
            async |admin, _, Params(query)| admin.broker.store.tokens(&query).await),
        route(POST, "/tokens", Admin, Over::Roles, "Make a token",
            async |admin, _, Body(body)| admin.create_token(body).await),
        route(DELETE, "/tokens/{id}", Admin, Over::Token, "Revoke a token and its descendants",
            async |admin, call, ()| admin.revoke_token(call.id()).await),
        route(GET, "/namespaces/{namespace}", Auditor, Over::Path, "Show a namespace's settings",
            async |admin, call, ()| admin.namespace(&call.namespace()?).await),
        route(PUT, "/namespaces/{namespace}", Admin, Over::Path, "Change a namespace's settings",
            async |admin, call, Body(body)| admin.set_namespace(&call.namespace()?, body).await),
        route(GET, "/approvals", Auditor, Over::Listing, "List changes that await approval",
            async |admin, _, Params(query)| admin.broker.store.approvals(&query, admin.now).await),
        route(GET, "/approvals/{id}", Auditor, Over::Approval, "Show a change that awaits approval",
            async |admin, call, ()| admin.approval(call.id()).await),
        route(POST, "/approvals/{id}", Admin, Over::Approval, "Approve a change",
            async |admin, call, ()| admin.approve(call.id()).await),
        route(DELETE, "/approvals/{id}", Admin, Over::Approval, "Reject a change",
            async |admin, call, ()| admin.reject(call.id()).await),

        route(GET, "/audit", Auditor, Over::Listing, "List audit records",
            async |admin, _, Params(query)| admin.broker.store.audit_records(&query).await),
        route(GET, "/audit-activity", Auditor, Over::Listing, "Count releases and denials over time",
            async |admin, _, Params(query)| admin.broker.store.activity(&query).await),
        route(GET, "/audit/{id}", Auditor, Over::Record, "Show an audit record",
            async |admin, call, ()| admin.audit_record(call.id()).await),
        route(POST, "/audit-verifications", Auditor, Over::Deployment, "Verify the audit log",
            async |admin, _, Body(body): Body<VerifyAudit>| admin.broker.store.verify_audit(&admin.broker.pin, &body.checkpoints).await),
        route(GET, "/audit-export", Auditor, Over::Deployment, "The first line of an export",
            async |admin, _, ()| admin.broker.store.export_heading(admin.now).await),
        route(GET, "/audit-export/records", Auditor, Over::Deployment, "The records of an export",
            async |admin, _, Params(query)| admin.broker.store.export_records(&query).await),
    ]
}
