//! The variables `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`, in either letter case.

use super::reader::ConfigReader;
use crate::egress::proxy::{Exception, Proxies, Proxy};

/// A proxy that cannot be read is an error, since jobs would else go around it.
pub fn read(reader: &ConfigReader, for_loopback: bool) -> Proxies {
    let given = |name: &str| {
        [name.to_owned(), name.to_lowercase()]
            .into_iter()
            .find_map(|name| Some((reader.variable(&name)?, name)))
    };
    let parse = |(url, name): (&str, String)| {
        Proxy::parse(url).inspect_err(|problem| reader.refuse_variable(&name, problem)).ok()
    };
    let (http, https) = (given("HTTP_PROXY"), given("HTTPS_PROXY"));
    let all = given("ALL_PROXY").filter(|_| http.is_none() || https.is_none()).and_then(parse);
    let [http, https] = [http, https].map(|own| own.map_or_else(|| all.clone(), parse));
    let mut exceptions = Vec::new();
    if let Some((list, name)) = given("NO_PROXY").filter(|_| http.is_some() || https.is_some()) {
        for item in list.split([',', ';', '|', ' ', '\t', '"']).filter(|item| !item.is_empty()) {
            match Exception::parse(item) {
                Some(exception) => exceptions.push(exception),
                None => reader.warn(format!(
                    "{name} has the item \"{item}\", which is no host or network, and is ignored"
                )),
            }
        }
    }
    Proxies { http, https, exceptions, for_loopback }
}
