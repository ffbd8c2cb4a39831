//! An adapter that the mediator starts, restarts and takes down.
//!
//! The adapter reads its URL from standard input, where no process list shows it, and ends when that pipe closes. So
//! it goes with the mediator even after `kill -9`. It prints one line: empty when it listens, or else why it cannot.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio_util::sync::{CancellationToken, DropGuard};
use xweir_net::transport::ClientTls;

/// An adapter that dies sooner than this after starting is restarted with a growing pause.
const STEADY_AFTER: Duration = Duration::from_secs(1);

/// How adapters are started and reached.
#[derive(Clone)]
pub struct Launcher {
    /// The `xweir` binary.
    pub program: PathBuf,
    pub more_arguments: Vec<String>,
    /// For those that run elsewhere.
    pub tls: ClientTls,
}

#[derive(Default)]
struct State {
    id: u32,
    refusal: Option<String>,
}

pub struct Process {
    /// `unix:PATH`, in a folder that only this user can enter.
    pub address: String,
    state: Arc<Mutex<State>>,
    stop: CancellationToken,
    stopped: CancellationToken,
    _stop_on_drop: DropGuard,
}

impl Process {
    pub fn start(name: &str, url: &str, launcher: &Launcher) -> io::Result<Process> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("xweir-adapter-").permissions(private).tempdir()?;
        let (stop, stopped) = (CancellationToken::new(), CancellationToken::new());
        let supervisor = Supervisor {
            name: name.into(),
            url: url.into(),
            launcher: launcher.clone(),
            address: format!("unix:{}", folder.path().join("socket").display()),
            state: Arc::default(),
            stop: stop.clone(),
        };
        let (address, state, done) =
            (supervisor.address.clone(), supervisor.state.clone(), stopped.clone().drop_guard());
        tokio::spawn(async move {
            supervisor.keep_running().await;
            drop((folder, done));
        });
        Ok(Process { address, state, _stop_on_drop: stop.clone().drop_guard(), stop, stopped })
    }

    /// 0 while none runs.
    pub fn id(&self) -> u32 {
        self.state.lock().id
    }

    /// Why the last start failed, if it did.
    pub fn refusal(&self) -> Option<String> {
        self.state.lock().refusal.clone()
    }

    pub async fn stop(&self) {
        self.stop.cancel();
        self.stopped.cancelled().await;
    }
}

struct Supervisor {
    name: String,
    url: String,
    launcher: Launcher,
    address: String,
    state: Arc<Mutex<State>>,
    stop: CancellationToken,
}

impl Supervisor {
    async fn keep_running(&self) {
        let mut pause = Duration::ZERO;
        while self.stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
            let started = Instant::now();
            let refusal = self.run_once().await.err().map(|error| format!("its adapter cannot start: {error}"));
            let longest = if refusal.is_some() { Duration::from_secs(5) } else { Duration::from_millis(500) };
            pause = if started.elapsed() > STEADY_AFTER {
                Duration::ZERO
            } else {
                (pause * 2).clamp(Duration::from_millis(10), longest)
            };
            *self.state.lock() = State { id: 0, refusal };
        }
    }

    async fn run_once(&self) -> io::Result<()> {
        let mut command = Command::new(&self.launcher.program);
        command.args(["adapter", "-", "--listen", &self.address]).args(&self.launcher.more_arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        // In a group of its own, Ctrl-C at the terminal reaches only the mediator.
        let mut child = command.process_group(0).kill_on_drop(true).spawn()?;
        let (Some(mut lifeline), Some(output)) = (child.stdin.take(), child.stdout.take()) else { return Ok(()) };
        *self.state.lock() = State { id: child.id().unwrap_or(0), refusal: None };
        let mut report = String::new();
        let running = async {
            // A failed write means that it has died already, which the wait reports.
            lifeline.write_all(format!("{}\n", self.url).as_bytes()).await.ok();
            BufReader::new(output).read_line(&mut report).await.ok();
            child.wait().await
        };
        match self.stop.run_until_cancelled(running).await {
            None => child.kill().await,
            Some(_) if !report.trim().is_empty() => Err(io::Error::other(report.trim())),
            Some(ended) => {
                tracing::warn!("the adapter of source `{}` ended ({}); starting it again", self.name, ended?);
                Ok(())
            }
        }
    }
}
