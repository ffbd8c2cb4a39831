//! A shell that cleans up when its input closes, which happens however this process ends.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};

pub struct Keeper {
    pub home: PathBuf,
    shell: Child,
    replies: BufReader<ChildStdout>,
}

impl Keeper {
    /// Under root, everything runs as `owner`. `last_signal` ends a server whose data no longer matters.
    pub fn new(owner: Option<&str>, last_signal: &str) -> Result<Keeper> {
        let mut command = Command::new("sh");
        command.args(["-c", include_str!("keeper.sh"), "keeper", last_signal]).current_dir("/").env("LC_ALL", "C");
        // A group of its own lets it outlive a signal to the tests' group.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        if let Some(owner) = owner
            && id(&["-u"])? == 0
        {
            command.uid(id(&["-u", owner])?).gid(id(&["-g", owner])?);
        }
        let mut shell = command.spawn().context("cannot start sh")?;
        let replies = BufReader::new(shell.stdout.take().expect("it is piped"));
        let mut keeper = Keeper { home: PathBuf::new(), shell, replies };
        keeper.home = keeper.reply()?.into();
        Ok(keeper)
    }

    /// Runs a program in the folder, or `start PROGRAM..` or `stop SIGNAL`. `HOME` in a word stands for the folder.
    pub fn run(&mut self, words: &[String]) -> Result<()> {
        let words: Vec<_> = words.iter().map(|word| word.replace("HOME", &self.home.to_string_lossy())).collect();
        let quoted: Vec<_> = words.iter().map(|word| format!("'{}'", word.replace('\'', r"'\''"))).collect();
        writeln!(self.shell.stdin.as_ref().expect("it is piped"), "{}", quoted.join(" "))?;
        let status = self.reply()?;
        let log = || std::fs::read_to_string(self.home.join("log")).unwrap_or_default();
        ensure!(status == "0", "`{}` failed:\n{}", words.join(" "), log());
        Ok(())
    }

    fn reply(&mut self) -> Result<String> {
        (&mut self.replies).lines().next().transpose()?.context("the shell that keeps the database has ended")
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // This closes its input first.
        self.shell.wait().ok();
    }
}

pub fn id(args: &[&str]) -> Result<u32> {
    let output = Command::new("id").args(args).output()?;
    ensure!(output.status.success(), "{}tests/run installs the servers", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}
