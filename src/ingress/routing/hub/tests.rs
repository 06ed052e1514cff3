use serde_json::{Value as Json, json};

use super::*;

fn hub(endpoints: Json) -> Result<Hub, String> {
    let services = json!([{"name": "a", "publishes": ["made"]}, {"name": "b", "subscribes": ["*"], "endpoints": endpoints}]);
    Hub::parse(&json!({"services": services}).to_string())
}

fn url(endpoints: Json, env: &str) -> Option<String> {
    let hub = hub(endpoints).unwrap();
    let envelopes = hub.envelopes(json!({"messageType": "made", "env": env}).to_string().as_bytes()).ok()?;
    Some(serde_json::from_slice::<Json>(&envelopes[0].1).unwrap()["url"].as_str()?.to_owned())
}

#[test]
fn an_env_has_its_own_endpoint_or_the_fallback() {
    let endpoints =
        json!({"*": "http://:env.example.com:81/:type/:message_type?e=:env", "dev": "http://localhost/:env"});
    assert_eq!(url(endpoints.clone(), "qa").unwrap(), "http://qa.example.com:81/made/made?e=qa");
    assert_eq!(url(endpoints.clone(), "dev").unwrap(), "http://localhost/dev");
    assert_eq!(url(json!({"dev": "http://localhost/"}), "qa"), None);
    let hosts: Vec<_> = hub(endpoints).unwrap().hosts.iter().map(ToString::to_string).collect();
    assert_eq!(hosts, ["*.example.com:81", "default.example.com:81", "dev.example.com:81", "localhost:80"]);
}

#[test]
fn an_env_cannot_move_a_url_to_another_domain_or_path() {
    for env in ["evil.org/", "evil.org#", "evil.org", "a@b", "a:1", "é", ""] {
        assert_eq!(url(json!("http://:env.example.com/"), env), None, "{env}");
    }
    for template in ["http://:env/", "http://api-:env.com/", "http://example.:env/", "http://:env:81/"] {
        assert_eq!(url(json!({"*": template, "dev": "http://h/"}), "127"), None, "{template}");
    }
    assert_eq!(url(json!("http://orders-:env:81/"), "default").unwrap(), "http://orders-default:81/");
    assert_eq!(
        [".", "..", "../x", ""].map(|env| url(json!("http://h/a/:env/b"), env)),
        [None, None, None, None]
    );
    assert_eq!(url(json!("http://h/a/:env/b"), "x/y?:type").unwrap(), "http://h/a/x%2Fy%3F%3Atype/b");
}

#[test]
fn an_env_leads_only_to_a_host_that_is_listed() {
    assert_eq!(url(json!("http://é:env.example.com/"), "qa"), None);
    assert_eq!(url(json!("http://:env.é.com/"), "qa").unwrap(), "http://qa.é.com/");
}

#[test]
fn a_bad_manifest_says_what_is_wrong() {
    let two = r#"{"services": [{"name": "a", "publishes": ["x"]}, {"name": "b", "publishes": ["x"]}]}"#;
    assert_eq!(Hub::parse(two).unwrap_err(), "has two services that publish \"x\": \"a\" and \"b\"");
    assert!(Hub::parse("{\n,").unwrap_err().contains("line 2"));
    assert!(hub(Json::Null).unwrap_err().contains("service \"b\" \"endpoints\""));
    assert!(hub(json!("ftp://h/")).unwrap_err().contains("no http or https URL"));
}

#[test]
fn back_end_keys_get_one_notice() {
    let manifest =
        r#"{"services": [{"name": "a", "queue": "x", "archive": "y"}, {"name": "b", "queue": "z"}]}"#;
    let expected = "Some of the manifest's keys are ignored: [Connection] RabbitmqURL does the work of \"queue\"; \
                    [History] does the work of \"archive\"";
    assert_eq!(Hub::parse(manifest).unwrap().notices, [expected]);
}
