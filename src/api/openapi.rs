//! `/openapi.json`, from the table of routes and the types that they answer with.

use schemars::generate::SchemaSettings;
use serde_json::{Value as Json, json};

use super::response::Problem;
use super::routes::{Operation, ROUTES};

pub fn describe(prefix: &str) -> Json {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut schemas, mut paths) = (settings.into_generator(), json!({}));
    let problem = json!({"description": "A problem", "content": {"application/problem+json": {"schema": schemas.subschema_for::<Problem>()}}});
    for route in &ROUTES {
        let path_schema = match route.op {
            Operation::Chart => json!({"type": "string", "enum": ["throughput", "latency"]}),
            _ => json!({"type": "string", "minLength": 1}),
        };
        let in_path = route
            .path
            .split(['{', '}'])
            .nth(1)
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": path_schema}));
        let in_query = route.query.iter().map(
            |given| json!({"name": given.name, "in": "query", "description": given.meaning, "allowEmptyValue": route.method == "GET", "schema": (given.schema)()}),
        );
        let key = matches!(route.op, Operation::PostJobs | Operation::PostEvent | Operation::PostTopic).then(
            || {
                let meaning = "The same key and body within 24 hours get the first answer, and store nothing";
                json!({"name": "Idempotency-Key", "in": "header", "description": meaning, "schema": {"type": "string", "minLength": 1, "maxLength": 255}})
            },
        );
        let (status, content_type, shape) = route.answer;
        let mut operation = json!({
            "operationId": operation_id(route.op),
            "summary": route.summary,
            "parameters": in_path.into_iter().chain(in_query).chain(key).collect::<Json>(),
            "responses": {status.to_string(): {"description": "Done", "content": {content_type: {"schema": shape(&mut schemas)}}}, "default": problem},
            "security": if route.path.starts_with("/api") { json!([{"token": []}, {}]) } else { json!([]) },
        });
        if let Some(shape) = route.body {
            let is_optional = matches!(
                route.op,
                Operation::ReplayDead
                    | Operation::PurgeDead
                    | Operation::PostTopic
                    | Operation::PatchDestination
            );
            operation["requestBody"] = json!({"required": !is_optional, "content": {"application/json": {"schema": shape(&mut schemas)}}});
        }
        paths[route.path][route.method.to_lowercase()] = operation;
    }
    let mut description = json!({
        "openapi": "3.1.0",
        "info": {"title": "Harepost", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas.take_definitions(true), "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    });
    if !prefix.is_empty() {
        description["servers"] = json!([{"url": prefix}]);
    }
    description
}

fn operation_id(op: Operation) -> String {
    let name = format!("{op:?}");
    name[..1].to_lowercase() + &name[1..]
}
