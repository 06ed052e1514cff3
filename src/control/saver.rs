//! Writes the replica's saves to its file on another thread, and writes that file anew if it is lost.

use std::rc::Rc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::file::ControlFile;
use super::{Control, Error};
use crate::core::control::StateSave;
use crate::disk::on_disk;
use crate::warnings::{self, WarningKind, Warnings};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// After a failure the whole state must be written, which is too much work to try often.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const SUBJECT: &str = "Path";

/// Ends once `saves` is closed.
pub async fn run(
    control: Rc<Control>,
    mut file: Option<ControlFile>,
    mut saves: mpsc::UnboundedReceiver<StateSave>,
) {
    let (warnings, mut failed_at) = (Warnings::default(), None::<Instant>);
    loop {
        let (save, is_last) = match timeout(CHECK_INTERVAL, saves.recv()).await {
            Ok(None) => return,
            Ok(save) => (save, saves.is_closed()),
            Err(_) => (None, false),
        };
        let has_save = save.is_some();
        let result = match file.take() {
            Some(kept) => {
                let (kept, result) = keep(&control, kept, save, is_last).await;
                file = Some(kept);
                result
            }
            None if has_save => {
                Err(Error::File("There is no folder to keep it in: set Path in [Store]".into()))
            }
            None => Ok(()),
        };
        match &result {
            Err(error) if control.is_shared() => {
                let detail = format_args!(
                    "This instance has no copy of the control stream to restore it from. {error}"
                );
                warnings.raise(WarningKind::StateUnsaved, SUBJECT, detail);
            }
            Err(error) => warnings.raise(
                WarningKind::StateUnsaved,
                SUBJECT,
                format_args!("No change can be kept. {error}"),
            ),
            Ok(()) if has_save => _ = warnings.clear(WarningKind::StateUnsaved, SUBJECT),
            Ok(()) => {}
        }
        if has_save || result.is_err() {
            failed_at = result.is_err().then(Instant::now);
        }
        if has_save {
            control.drive(|replica, _| replica.saved(result.map_err(|error| error.to_string())));
        } else if failed_at.take_if(|at| at.elapsed() > RETRY_INTERVAL).is_some() {
            control.drive(|replica, _| replica.save_again());
        }
    }
}

/// Writes a save, if there is one, and the whole state if the file has lost that.
async fn keep(
    control: &Control,
    mut file: ControlFile,
    save: Option<StateSave>,
    is_last: bool,
) -> (ControlFile, Result<(), Error>) {
    let write = move || match file.is_intact() || is_last {
        true => (save.map_or(Ok(()), |save| file.write(&save)).map(|()| None), file),
        false => (Ok(Some(save)), file),
    };
    let (save, mut file) = match on_disk(write).await {
        (Ok(Some(unwritten)), file) => (unwritten, file),
        (written, file) => return (file, written.map(drop)),
    };
    let mut whole = control.replica.borrow().whole_save();
    whole.entries.extend(save.into_iter().flat_map(|save| save.entries));
    let rewrite =
        move || (file.set_aside("replaced").and_then(|aside| file.write(&whole).map(|()| aside)), file);
    let (rewritten, file) = on_disk(rewrite).await;
    if let Ok(aside) = &rewritten {
        let found = aside.as_ref().map(|aside| format!(". What was in its place is now {}", aside.display()));
        warnings::report_restored(
            "file",
            format_args!(
                "{} was deleted, emptied or replaced while Harepost ran, and has been written again from memory. \
             Find what has done that{}",
                file.path().display(),
                found.unwrap_or_default()
            ),
        );
    }
    (file, rewritten.map(drop))
}
