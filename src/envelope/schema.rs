//! The envelope's JSON Schema, made from the table of its fields.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, json};

use crate::core::field::{Field, FieldType, RequestField};

/// Stands for one envelope in the API's description.
pub struct EnvelopeSchema;

impl JsonSchema for EnvelopeSchema {
    fn schema_name() -> Cow<'static, str> {
        "Envelope".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let request = RequestField::ALL.iter().map(|field| (field.name(), field.schema()));
        let others = Field::ALL.iter().map(|field| (field.name(), field.schema()));
        let mut properties = Map::new();
        for (name, (kind, description)) in request.chain(others) {
            let mut property = match kind {
                FieldType::Text => json!({"type": ["string", "null"]}),
                FieldType::Count => json!({"type": ["integer", "null"], "format": "uint32", "minimum": 0}),
                FieldType::Any => json!({}),
                FieldType::RequestHeader => continue,
            };
            if !description.is_empty() {
                property["description"] = description.into();
            }
            properties.insert(name.into(), property);
        }
        let targets =
            [RequestField::Url, RequestField::Destination].map(|field| json!({"required": [field.name()]}));
        json_schema!({"type": "object", "properties": properties, "anyOf": targets})
    }
}
