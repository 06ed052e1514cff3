//! `/openapi.json`, from the table of routes and the types that they answer with.

use schemars::generate::SchemaSettings;
use serde_json::{Value as Json, json};

use super::reply::Problem;
use super::routes::ROUTES;

pub fn describe() -> Json {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut schemas, mut paths) = (settings.into_generator(), json!({}));
    let problem = json!({"description": "A problem", "content": {"application/problem+json": {"schema": schemas.subschema_for::<Problem>()}}});
    for route in &ROUTES {
        let text = json!({"type": "string"});
        let in_path = route
            .path
            .split(['{', '}'])
            .nth(1)
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": text}));
        let in_query = route.query.iter().map(
            |(name, meaning)| json!({"name": name, "in": "query", "description": meaning, "schema": text}),
        );
        let (status, content_type, shape) = route.answer;
        let mut operation = json!({
            "summary": route.summary,
            "parameters": in_path.into_iter().chain(in_query).collect::<Json>(),
            "responses": {status.to_string(): {"description": "Done", "content": {content_type: {"schema": shape(&mut schemas)}}}, "default": problem},
            "security": if route.path.starts_with("/api") { json!([{"token": []}, {}]) } else { json!([]) },
        });
        if let Some(shape) = route.body {
            operation["requestBody"] =
                json!({"content": {"application/json": {"schema": shape(&mut schemas)}}});
        }
        paths[route.path][route.method.to_lowercase()] = operation;
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Harepost", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas.take_definitions(true), "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}
