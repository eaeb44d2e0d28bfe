//! Runs the real `kubectl`, `helm` and `lockstep`.

use std::ffi::OsStr;
use std::io::{Seek, Write};
use std::process::{Child, Command, Stdio};

use crate::{path, setting};

pub struct Run(Command);

pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Killed when dropped.
pub struct Following {
    child: Child,
    output: tempfile::NamedTempFile,
}

impl Following {
    /// The whole lines that it has printed so far.
    pub fn lines(&self) -> Vec<String> {
        let text = std::fs::read_to_string(self.output.path()).unwrap();
        text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(Into::into).collect()
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}

impl Run {
    /// `line` is split at spaces, and runs in the repository's root.
    pub fn new(line: &str) -> Self {
        let mut words = line.split_whitespace();
        let mut command = match words.next().expect("a program") {
            "lockstep" => Command::new(setting("LOCKSTEP")),
            program => Command::new(program),
        };
        command
            .args(words)
            .current_dir(path(""))
            .stdin(Stdio::null())
            .env("KUBECONFIG", setting("KUBECONFIG"));
        Self(command)
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.0.arg(argument);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn input(mut self, text: &str) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(text.as_bytes()).and_then(|()| file.rewind()).unwrap();
        self.0.stdin(file);
        self
    }

    pub fn spawn(mut self) -> Child {
        self.0.stdout(Stdio::null()).spawn().unwrap_or_else(|error| panic!("{:?}: {error}", self.0))
    }

    /// For a command that runs until it is stopped.
    pub fn follow(mut self) -> Following {
        let output = tempfile::NamedTempFile::new().unwrap();
        let child = self.0.stdout(output.reopen().unwrap()).spawn();
        Following { child: child.unwrap_or_else(|error| panic!("{:?}: {error}", self.0)), output }
    }

    pub fn finish(&mut self) -> Finished {
        let output = self.0.output().unwrap_or_else(|error| panic!("{:?}: {error}", self.0));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Finished { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Its stdout.
    #[track_caller]
    pub fn succeed(mut self) -> String {
        let Finished { code, stdout, stderr } = self.finish();
        assert!(code == Some(0), "{} ended with {code:?}:\n{stdout}{stderr}", self.line());
        stdout
    }

    /// Its stderr.
    #[track_caller]
    pub fn fail(mut self) -> String {
        let Finished { code, stdout, stderr } = self.finish();
        assert!(code != Some(0), "{} succeeded:\n{stdout}{stderr}", self.line());
        stderr
    }

    /// Its stdout, if it succeeds.
    pub fn attempt(mut self) -> Option<String> {
        Some(self.finish()).filter(|finished| finished.code == Some(0)).map(|finished| finished.stdout)
    }

    fn line(&self) -> String {
        let words = std::iter::once(self.0.get_program()).chain(self.0.get_args());
        words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
    }
}
