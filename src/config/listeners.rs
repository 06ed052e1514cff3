//! The keys that every listener has, and `[Api]`.

use std::net::{Ipv4Addr, SocketAddr};

use super::kinds::{self, Kind};
use super::reader::{Reader, Section};
use super::trust;
use crate::api;
use crate::core::address::Rules;
use crate::ingress::listener::{Settings, User};
use crate::tls;

const ADDRESS: Kind<SocketAddr> = Kind::displayed(|text| {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse().ok();
    let address = text.parse().ok().or(port.map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()));
    kinds::expect(address, "an IP address and a port, such as 127.0.0.1:8670 or 0.0.0.0:8670", text)
});

const USER: Kind<User> = Kind {
    secret: true,
    parse: |text| match text.split_once(':') {
        Some((name, password)) if !name.is_empty() && !password.is_empty() => {
            Ok(User { name: name.into(), password: password.into() })
        }
        _ => Err("must look like name:password".into()),
    },
    show: |user| format!("{}:***", user.name),
};

const TOKEN: Kind<String> = Kind {
    secret: true,
    parse: |text| match text.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(text.into()),
        false => Err("must be ASCII without spaces".into()),
    },
    show: |_| "***".into(),
};

/// `Allow`, which replaces the default.
pub fn allow(section: &mut Section, default: Rules) -> Rules {
    let given = Rules::joined(section.all("Allow", kinds::RULES));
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

pub fn with_users(section: &mut Section) -> Option<Settings> {
    let users = section.all("User", USER);
    read(section, "User").map(|settings| Settings { users, ..settings })
}

pub fn api(reader: &Reader) -> Option<(api::Settings, Rules)> {
    let mut section = reader.optional("Api")?;
    let (tokens, publish_tokens) = (section.all("Token", TOKEN), section.all("PublishToken", TOKEN));
    if section.gave("PublishToken") && !section.gave("Token") {
        section.refuse("PublishToken", "needs Token too");
    }
    let listener = read(&mut section, "Token");
    let rules = allow(&mut section, listener.as_ref().map_or_else(Rules::public, default_rules));
    Some((api::Settings { listener: listener?, tokens, publish_tokens }, rules))
}

/// `credential` is the key that has been read for logins.
fn read(section: &mut Section, credential: &str) -> Option<Settings> {
    let address = section.get("Listen", ADDRESS);
    let identity = trust::identity(section);
    let client_roots = section.get("ClientCaFile", Kind::as_written(|path| tls::read_roots(path.as_ref())));
    let anonymous = section.or("Anonymous", kinds::FLAG, false);
    let max_connections = section.or("MaxConnections", kinds::LIMIT, 10_000);
    if !section.gave("Listen") {
        section.refuse("Listen", "is missing; write it as 127.0.0.1:8670");
    }
    if section.gave("ClientCaFile") && !section.gave("CertFile") {
        section.refuse("ClientCaFile", "needs CertFile and KeyFile too");
    }
    if !address?.ip().is_loopback()
        && !anonymous
        && !section.gave(credential)
        && !section.gave("ClientCaFile")
    {
        section.refuse(
            "Listen",
            &format!("is open to other machines, so it needs {credential}, ClientCaFile or Anonymous = true"),
        );
    }
    let tls =
        identity.map(|identity| tls::Server { identity, client_roots: client_roots.unwrap_or_default() });
    Some(Settings { address: address?, tls, users: Vec::new(), anonymous, max_connections })
}
