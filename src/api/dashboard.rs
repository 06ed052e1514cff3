//! The modules that the dashboard's script imports.

use super::response::Problem;

pub fn module(file: &str) -> Result<&'static str, Problem> {
    macro_rules! one_of {
        ($($name:literal),*) => {
            match file {
                $($name => Ok(include_str!(concat!("dashboard/dashboard/", $name))),)*
                _ => Err(Problem::not_found("The dashboard has no such file")),
            }
        };
    }
    one_of!(
        "api.js",
        "dead.js",
        "destination.js",
        "destinations.js",
        "dialog.js",
        "dom.js",
        "job.js",
        "jobs.js",
        "list.js",
        "overview.js",
        "send.js",
        "words.js"
    )
}
