//! Rules for the source itself, which `docs/architecture.md` explains.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use regex_lite::Regex;

/// A top module may import only from the rows above its own.
const LAYERS: [&[&str]; 11] = [
    &["core", "allocator", "disk"],
    &["clock", "id", "net", "sqlite", "warnings"],
    &["tls"],
    &["envelope", "protocol"],
    &["egress", "observe", "store"],
    &["control", "dead_letters", "ingress", "outcomes"],
    &["api"],
    &["config"],
    &["app"],
    &["cli", "fuzz"],
    &["lib", "main"],
];

/// Each Rust file below `src`, by its path from there.
fn sources() -> BTreeMap<PathBuf, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut folders, mut sources) = (vec![root.clone()], BTreeMap::new());
    while let Some(folder) = folders.pop() {
        for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                sources
                    .insert(path.strip_prefix(&root).unwrap().into(), std::fs::read_to_string(path).unwrap());
            }
        }
    }
    assert!(sources.len() > 100);
    sources
}

fn top_module(path: &Path) -> &str {
    path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs")
}

fn layer(module: &str) -> usize {
    LAYERS.iter().position(|layer| layer.contains(&module)).unwrap_or_else(|| panic!("{module} has no layer"))
}

#[test]
fn imports_between_the_top_modules_run_one_way() {
    let import = Regex::new(r"crate::(?:(\w+)|\{([^;]*)\};)").unwrap();
    for (path, text) in sources() {
        let own = top_module(&path);
        let is_top = path.iter().count() == 1 || path == Path::new(own).join("mod.rs");
        assert!(!(is_top && text.contains("\nuse super::")), "{path:?} goes round `crate::`");
        for found in import.captures_iter(&text) {
            let names = found.get(1).or(found.get(2)).unwrap().as_str().split(',').map(str::trim);
            for name in names.filter(|&name| name != own && name != "seeded") {
                assert!(layer(name) < layer(own), "{path:?} imports {name}");
            }
        }
    }
}

#[test]
fn the_core_does_no_io_and_reads_no_clock() {
    let barred =
        ["tracing::", "tokio", "std::fs", "std::io", "TcpStream", "Instant", "SystemTime::now", "eprintln!"];
    for (path, text) in sources().into_iter().filter(|(path, _)| top_module(path) == "core") {
        assert_eq!(barred.iter().find(|word| text.contains(**word)), None, "{path:?}");
    }
}

#[test]
fn each_public_type_is_explained_and_no_two_types_share_a_name() {
    let definition =
        Regex::new(r"(?m)^(///.*\n)?(?:#\[.*\n)*(pub\S* )?(?:struct|enum|trait|type) (\w+)").unwrap();
    let mut places = BTreeMap::new();
    for (path, text) in sources() {
        for found in definition.captures_iter(&text) {
            let name = found[3].to_owned();
            assert!(
                found.get(1).is_some() || found.get(2).is_none(),
                "{name} in {path:?} has no doc comment"
            );
            // By Rust's custom these two are known by their module.
            if !["Error", "Settings"].contains(&name.as_str()) {
                assert_eq!(places.insert(name.clone(), path.clone()), None, "{name} is also in {path:?}");
            }
        }
    }
}
