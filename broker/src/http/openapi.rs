//! `/openapi.json`, from the endpoints that the router has and the types that their handlers take and give.

use actix_web::http::Method;
use keyvouch_protocol::{admin, kbs, reply::Problem};
use schemars::{SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{Content, Endpoint};

const FAILURES: [(u16, &str); 8] = [
    (400, "The request cannot be read."),
    (401, "The credential is missing or not valid."),
    (403, "Refused."),
    (404, "There is no such thing."),
    (409, "It exists already."),
    (413, "The request is over a limit."),
    (429, "This client asks too often. Retry."),
    (503, "An outage. Nothing was decided, so retry."),
];

/// `groups` has each tag, with the prefix of its paths.
pub(super) fn document(groups: Vec<(&str, &str, Vec<Endpoint>)>) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut schemas, mut paths) = (settings.into_generator(), json!({}));
    for (tag, prefix, endpoints) in groups {
        for endpoint in endpoints {
            let path = format!("{prefix}{}", endpoint.path.replace(":.+", ""));
            let method = endpoint.method.as_str().to_ascii_lowercase();
            let mut operation = operation(&endpoint, prefix, &mut schemas);
            let words =
                path.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
            operation["operationId"] = [&*method]
                .into_iter()
                .chain(words)
                .chain(path.ends_with('/').then_some("index"))
                .collect::<Vec<_>>()
                .join("_")
                .into();
            operation["tags"] = json!([tag]);
            paths[path][method] = operation;
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Keyvouch",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "docs/protocol.md gives the CBOR bodies of the guests' routes in CDDL.",
            "license": { "name": "Apache-2.0", "identifier": "Apache-2.0" },
        },
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

fn operation(endpoint: &Endpoint, prefix: &str, schemas: &mut SchemaGenerator) -> Value {
    let in_path = endpoint.path.split('{').skip(1).filter_map(|rest| rest.split([':', '}']).next());
    let mut parameters: Vec<_> = in_path
        .map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string", "minLength": 1 } }))
        .collect();
    let mut operation = json!({ "summary": endpoint.summary });
    match endpoint.takes {
        Content::Nothing => {}
        Content::Query(describe) => {
            let is_not_in_path = |member: &Value| {
                !endpoint.path.contains(&format!("{{{}}}", member["name"].as_str().unwrap_or_default()))
            };
            parameters.extend(query(&describe(schemas).to_value()).into_iter().filter(is_not_in_path));
        }
        body => operation["requestBody"] = json!({ "required": true, "content": content(body, schemas) }),
    }
    operation["parameters"] = parameters.into();
    operation["responses"]["200"] =
        json!({ "description": "Done.", "content": content(endpoint.gives, schemas) });

    let mut failure = json!({ "application/problem+json": { "schema": schemas.subschema_for::<Problem>() } });
    if prefix == kbs::PREFIX {
        failure["application/json"] = json!({ "schema": schemas.subschema_for::<super::kbs::Failure>() });
    }
    // A page or a probe takes no credential and no input.
    let is_page = endpoint.method == Method::GET && prefix.is_empty() && !endpoint.path.starts_with("/v1/");
    for (status, description) in
        FAILURES.into_iter().filter(|(status, _)| !is_page || [404, 429, 503].contains(status))
    {
        operation["responses"][status.to_string()] =
            json!({ "description": description, "content": failure });
    }
    if prefix == admin::PREFIX || prefix == kbs::PREFIX && !["/auth", "/attest"].contains(&endpoint.path) {
        operation["security"] = json!([{ "token": [] }]);
    }
    operation
}

fn content(content: Content, schemas: &mut SchemaGenerator) -> Value {
    match content {
        Content::Nothing | Content::Query(_) => Map::new().into(),
        Content::Raw(media_type) if media_type.ends_with("json") => json!({ media_type: { "schema": {} } }),
        Content::Raw(media_type) => {
            json!({ media_type: { "schema": { "type": "string", "format": "binary" } } })
        }
        Content::Json(describe) => json!({ "application/json": { "schema": describe(schemas) } }),
    }
}

fn query(object: &Value) -> Vec<Value> {
    let is_required = |name: &str| {
        object["required"].as_array().is_some_and(|names| names.iter().any(|known| known == name))
    };
    let members = object["properties"].as_object().into_iter().flatten();
    members.map(|(name, schema)| json!({ "name": name, "in": "query", "required": is_required(name), "schema": schema })).collect()
}
