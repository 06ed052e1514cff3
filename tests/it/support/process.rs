//! Child processes that end with the test, however it ends.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;
pub use rustix::process::Signal;
use tempfile::NamedTempFile;

use super::{eventually, until};

/// A server run by a shell that kills its whole group once our end of a pipe closes.
pub struct Daemon(Child);

impl Daemon {
    /// `script` starts things in the background. `cleanup` runs just before they are killed.
    pub fn start(folder: &Path, script: &str, cleanup: &str, variables: &[(String, String)]) -> Self {
        let output = File::options().create(true).append(true).open(folder.join("daemon.out")).unwrap();
        let mut shell = Command::new("sh");
        shell
            .arg("-c")
            .arg(format!("{script}\nread -r _\n{cleanup}\nkill -9 0"))
            .current_dir(folder)
            .process_group(0);
        shell
            .envs(variables.iter().cloned())
            .stdin(Stdio::piped())
            .stdout(output.try_clone().unwrap())
            .stderr(output);
        Self(shell.spawn().unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // `wait` closes the pipe first.
        let _ = self.0.wait();
    }
}

pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn id(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.id(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the process to exit", || self.0.try_wait().unwrap()).code()
    }

    #[track_caller]
    pub fn stop(mut self) {
        self.signal(Signal::QUIT);
        assert_eq!(self.exit_code(), Some(0));
    }

    /// A path under its folder in `/proc`.
    pub fn proc_path(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.0.id())
    }

    /// `VmRSS` or `VmHWM`.
    pub fn mib(&self, figure: &str) -> f64 {
        let status = std::fs::read_to_string(self.proc_path("status")).unwrap();
        let kib =
            status.lines().find_map(|line| line.strip_prefix(figure)?.split_whitespace().nth(1)).unwrap();
        kib.parse::<f64>().unwrap() / 1024.0
    }

    pub fn open_files(&self) -> usize {
        std::fs::read_dir(self.proc_path("fd")).unwrap().count()
    }
}

/// As `kill -9`.
impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A program with its input in a file, and all that it prints in another.
pub struct Tool {
    process: Process,
    _input: NamedTempFile,
    output: NamedTempFile,
}

impl Tool {
    pub fn start(command: &mut Command, input: &[u8]) -> Self {
        let [file, output] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        std::fs::write(&file, input).unwrap();
        let sink = || File::options().append(true).open(&output).unwrap();
        let process = Process::spawn(command.stdin(file.reopen().unwrap()).stdout(sink()).stderr(sink()));
        Self { process, _input: file, output }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.output).unwrap()).into_owned()
    }

    /// Checks that the program prints just these lines, and ends. Each line has a wait of its own.
    #[track_caller]
    pub fn expect_lines<'a>(mut self, lines: impl IntoIterator<Item = &'a str>) {
        let mut expected = String::new();
        for line in lines {
            expected += &format!("{line}\n");
            until(line, || !self.process.is_running() || self.output().len() >= expected.len());
        }
        assert_eq!(self.finish(), expected);
    }

    #[track_caller]
    pub fn finish(mut self) -> String {
        self.process.exit_code();
        self.output()
    }
}
