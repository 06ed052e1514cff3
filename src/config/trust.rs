//! The keys that name certificate files.

use super::reader::Section;
use super::values::ValueType;
use crate::tls::{self, Identity, Trust};

pub fn both(section: &mut Section) -> Trust {
    Trust { identity: identity(section), ..roots(section) }
}

/// `CaFile` alone.
pub fn roots(section: &mut Section) -> Trust {
    let roots = section.get("CaFile", ValueType::as_written(|path| tls::read_roots(path.as_ref())));
    Trust { roots: roots.unwrap_or_default(), identity: None }
}

/// `CertFile` and `KeyFile`.
pub fn identity(section: &mut Section) -> Option<Identity> {
    let chain = section.get("CertFile", ValueType::as_written(|path| tls::read_certificates(path.as_ref())));
    let key = section.get("KeyFile", ValueType::as_written(|path| tls::read_key(path.as_ref())));
    for (given, missing) in [("CertFile", "KeyFile"), ("KeyFile", "CertFile")] {
        if section.gave(given) && !section.gave(missing) {
            section.refuse(given, &format!("needs {missing} too"));
        }
    }
    Identity::new(chain?, key?).inspect_err(|problem| section.refuse("KeyFile", problem)).ok()
}
