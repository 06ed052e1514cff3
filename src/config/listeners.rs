//! The keys that every listener has, and `[Api]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::protocols::Protocol;
use super::reader::{ConfigReader, Section};
use super::trust;
use super::values::{self, ValueType};
use crate::core::address::Rules;
use crate::core::url::Url;
use crate::ingress::access::{Access, PublishRule};
use crate::ingress::listener::{Settings, User};
use crate::ingress::password_file::PasswordFile;
use crate::{api, tls};

const ADDRESS: ValueType<SocketAddr> = ValueType::displayed(|text| {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse().ok();
    let address = text.parse().ok().or(port.map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()));
    values::expect(address, "an IP address and a port, such as 127.0.0.1:8670 or 0.0.0.0:8670", text)
});

const USER: ValueType<User> = ValueType {
    secret: true,
    parse: |text| match text.split_once(':') {
        Some((name, password)) if !name.is_empty() && !password.is_empty() => {
            Ok(User { name: name.into(), password: password.into() })
        }
        _ => Err("must look like name:password".into()),
    },
    show: |user| format!("{}:***", user.name),
};

const PASSWORD_FILE: ValueType<Arc<PasswordFile>> = ValueType::as_written(|path| {
    let text = std::fs::read_to_string(path)
        .map_err(|error| format!("names a file that cannot be read: {error}"))?;
    PasswordFile::parse(&text).map(Arc::new)
});

/// In the form that a browser sends.
const ORIGIN: ValueType<String> = ValueType::displayed(|text| {
    let is_bare = |url: &url::Url| {
        url.has_host() && ["", "/"].contains(&url.path()) && url.query().is_none() && !text.contains('*')
    };
    let origin =
        url::Url::parse(text).ok().filter(is_bare).map(|url| url.as_str().trim_end_matches('/').to_owned());
    values::expect(
        origin.or((text == "*").then(|| text.into())),
        "an origin such as https://app.example.com, or *",
        text,
    )
});

const PUBLIC_URL: ValueType<Url> = ValueType::as_written(|text| match Url::parse(text) {
    Ok(url) if url.basic_auth.is_none() && url.path.query().is_none() => Ok(url),
    _ => Err("must look like https://ops.example.com/harepost".into()),
});
const TOKEN: ValueType<String> = ValueType {
    secret: true,
    parse: |text| match text.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(text.into()),
        false => Err("must be ASCII without spaces".into()),
    },
    show: |_| "***".into(),
};

/// `Allow`, which replaces the default.
pub fn allow(section: &mut Section, default: Rules) -> Rules {
    let given = Rules::joined(section.all("Allow", values::RULES));
    if !given.is_empty() {
        return given;
    }
    section.show("Allow", &default.to_string());
    default
}

/// Whoever can reach a loopback listener is on this machine already.
pub fn default_rules(listener: &Settings) -> Rules {
    if listener.address.ip().is_loopback() { Rules::anywhere() } else { Rules::public() }
}

/// Reads the keys of a `[Source]` that listens.
pub fn of_source(section: &mut Section, protocol: Protocol) -> (Option<Settings>, Access) {
    let (users, passwords) = (section.all("User", USER), section.get("PasswordFile", PASSWORD_FILE));
    let listener = read(section, &["User", "PasswordFile"]);
    let rules = section
        .all("Publish", values::TEXT)
        .into_iter()
        .map(|text| PublishRule::parse(&text, protocol.syntax()));
    let publish: Vec<_> = rules
        .filter_map(|rule| rule.inspect_err(|problem| section.refuse("Publish", problem)).ok())
        .collect();
    if publish.iter().any(PublishRule::uses_user)
        && !["User", "PasswordFile", "ClientCaFile"].iter().any(|key| section.gave(key))
    {
        section.warn(
            "Publish",
            "has {user}, but without User, PasswordFile or ClientCaFile a client can give any name",
        );
    }
    let (mut websocket, mut presence) = (None, false);
    if protocol.listener().is_some_and(|listener| listener.is_for_devices) {
        websocket = section
            .get("WebSocket", values::FLAG)
            .filter(|&is_on| is_on)
            .map(|_| section.all("AllowOrigin", ORIGIN));
        section.refuse_unread(&["AllowOrigin"], "needs WebSocket = true");
        presence = section.get("Presence", values::FLAG).unwrap_or(false);
    }
    (
        listener.map(|settings| Settings { users, websocket, ..settings }),
        Access { passwords, publish, presence },
    )
}

pub fn api(reader: &ConfigReader, section: &mut Section) -> Option<(api::Settings, Rules)> {
    let (tokens, publish_tokens) = (section.all("Token", TOKEN), section.all("PublishToken", TOKEN));
    if section.gave("PublishToken") && !section.gave("Token") {
        section.refuse("PublishToken", "needs Token too");
    }
    let public_url = section.get("PublicUrl", PUBLIC_URL);
    if public_url.is_some() && !section.gave("Token") {
        reader.warn(
            "[Api] has PublicUrl but no Token, so whoever gets through the proxy can use the API".into(),
        );
    }
    let listener = read(section, &["Token"]);
    let rules = allow(section, listener.as_ref().map_or_else(Rules::public, default_rules));
    Some((api::Settings { listener: listener?, tokens, publish_tokens, public_url }, rules))
}

/// Reads the keys that every listener has. `credentials` are the keys that have been read for logins.
fn read(section: &mut Section, credentials: &[&str]) -> Option<Settings> {
    let address = section.get("Listen", ADDRESS);
    let identity = trust::identity(section);
    let client_roots =
        section.get("ClientCaFile", ValueType::as_written(|path| tls::read_roots(path.as_ref())));
    let anonymous = section.or("Anonymous", values::FLAG, false);
    let max_connections = section.or("MaxConnections", values::LIMIT, 10_000);
    if !section.gave("Listen") {
        section.refuse("Listen", "is missing; write it as 127.0.0.1:8670");
    }
    if section.gave("ClientCaFile") && !section.gave("CertFile") {
        section.refuse("ClientCaFile", "needs CertFile and KeyFile too");
    }
    if !address?.ip().is_loopback()
        && !anonymous
        && !credentials.iter().any(|key| section.gave(key))
        && !section.gave("ClientCaFile")
    {
        section.refuse(
            "Listen",
            &format!(
                "is open to other machines, so it needs {}, ClientCaFile or Anonymous = true",
                credentials.join(", ")
            ),
        );
    }
    let tls =
        identity.map(|identity| tls::ServerTls { identity, client_roots: client_roots.unwrap_or_default() });
    Some(Settings { address: address?, tls, users: Vec::new(), anonymous, max_connections, websocket: None })
}
