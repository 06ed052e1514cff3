//! One log file behind a bounded buffer and a thread, so that a full disk or a stuck pipe
//! costs log lines and never a delivery.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const MAX_BUFFERED: usize = 4 << 20;
/// Lines that come within this of a write share the next one.
const WRITE_LINGER: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// A file that takes lines without ever blocking.
pub struct LogFile(Arc<SharedBuffer>);

struct SharedBuffer {
    state: Mutex<BufferState>,
    changed: Condvar,
    /// Makes the line that owns up to lost ones.
    notice: fn(usize) -> String,
}

#[derive(Default)]
struct BufferState {
    buffer: Vec<u8>,
    /// A file to switch to once so many bytes of the buffer are written.
    next_file: Option<(usize, File)>,
    lost: usize,
    asleep: bool,
}

pub fn open(path: &Path) -> io::Result<File> {
    // Opening these by name fails where they are sockets, as under systemd.
    match path.to_str() {
        Some("/dev/stdout") => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        Some("/dev/stderr") => io::stderr().as_fd().try_clone_to_owned().map(File::from),
        _ => OpenOptions::new().create(true).append(true).open(path),
    }
}

impl LogFile {
    pub fn start(file: File, notice: fn(usize) -> String) -> io::Result<Self> {
        let shared = Arc::new(SharedBuffer { state: Mutex::default(), changed: Condvar::new(), notice });
        let writer = Arc::clone(&shared);
        std::thread::Builder::new().name("log".into()).spawn(move || writer.write_forever(file))?;
        Ok(Self(shared))
    }

    pub fn append(&self, line: &[u8]) {
        let mut state = self.0.lock();
        if state.buffer.len() + line.len() > MAX_BUFFERED {
            state.lost += 1;
            return;
        }
        state.buffer.extend_from_slice(line);
        self.0.wake(&mut state);
    }

    pub fn switch_to(&self, file: File) {
        let mut state = self.0.lock();
        state.next_file = Some((state.buffer.len(), file));
        self.0.wake(&mut state);
    }

    /// Waits, for a short time at most, until everything is written.
    pub fn flush(&self) {
        drop(self.0.changed.wait_timeout_while(self.0.lock(), FLUSH_TIMEOUT, |state| !state.asleep));
    }
}

impl SharedBuffer {
    fn lock(&self) -> MutexGuard<'_, BufferState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wake(&self, state: &mut BufferState) {
        if std::mem::take(&mut state.asleep) {
            self.changed.notify_all();
        }
    }

    fn write_forever(&self, mut file: File) {
        let (mut lines, mut lost) = (Vec::new(), 0);
        loop {
            let mut state = self.lock();
            if state.buffer.is_empty() && state.next_file.is_none() {
                state.asleep = true;
                self.changed.notify_all();
                state = self
                    .changed
                    .wait_while(state, |state| state.asleep)
                    .unwrap_or_else(PoisonError::into_inner);
            }
            std::mem::swap(&mut lines, &mut state.buffer);
            let (next_file, overflow) = (state.next_file.take(), std::mem::take(&mut state.lost));
            drop(state);

            let (old, new) = lines.split_at(next_file.as_ref().map_or(0, |&(at, _)| at));
            self.write(&mut file, old, &mut lost);
            if let Some((_, next)) = next_file {
                file = next;
            }
            self.write(&mut file, new, &mut lost);
            lost += overflow;
            lines.clear();
            std::thread::sleep(WRITE_LINGER);
        }
    }

    fn write(&self, file: &mut File, lines: &[u8], lost: &mut usize) {
        if lines.is_empty() {
            return;
        }
        // The line break ends whatever a failed write left half done.
        let notice = if *lost > 0 { format!("\n{}", (self.notice)(*lost)) } else { String::new() };
        match file.write_all(notice.as_bytes()).and_then(|()| file.write_all(lines)) {
            Ok(()) => *lost = 0,
            Err(error) => {
                if *lost == 0 {
                    let _ = writeln!(io::stderr(), "Cannot write to a log file; deliveries go on: {error}");
                }
                *lost += lines.iter().filter(|&&byte| byte == b'\n').count();
            }
        }
    }
}
