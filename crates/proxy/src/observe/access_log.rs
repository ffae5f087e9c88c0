//! The access log. Workers never wait for it: what its thread cannot take in time is dropped and
//! counted.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use ringcdn_config::{Config, LogFormat, NodeId};

use super::line::Line;
use crate::start::StartError;

const MAX_WAITING: usize = 16_384;
/// Lines gather for this long, so that a worker seldom has to wake the thread.
const GATHER_FOR: Duration = Duration::from_millis(10);
const MAX_WRITE_LENGTH: usize = 64 << 10;

/// An open log file.
pub(crate) struct Sink {
    file: File,
    format: LogFormat,
    node: String,
}

#[derive(Default)]
pub(crate) struct AccessLog {
    is_on: AtomicBool,
    /// The thread starts when the log is first turned on.
    lines: OnceLock<SyncSender<Box<Line>>>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    sink: ArcSwapOption<Sink>,
    dropped: AtomicU64,
    /// Rises with each write, and is odd while lines may be on their way to one.
    turn: AtomicU64,
}

impl AccessLog {
    /// Opens the file that `config` names for the node, if it names one.
    pub(crate) fn open(config: &Config, node: NodeId) -> Result<Option<Sink>, StartError> {
        let Some(path) = config.access_log_of(node) else {
            return Ok(None);
        };
        let open = || {
            if path == Path::new("-") {
                return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
            }
            path.parent()
                .into_iter()
                .try_for_each(std::fs::create_dir_all)?;
            File::options().create(true).append(true).open(&path)
        };
        let file = open().map_err(|cause| StartError::AccessLog {
            path: path.clone(),
            cause,
        })?;
        Ok(Some(Sink {
            file,
            format: config.log.format,
            node: config[node].name.clone(),
        }))
    }

    pub(crate) fn switch_to(&self, sink: Option<Sink>) {
        let is_on = sink.is_some();
        self.shared.sink.store(sink.map(Arc::new));
        if is_on {
            self.lines.get_or_init(|| {
                let (lines, to_write) = sync_channel(MAX_WAITING);
                let shared = Arc::clone(&self.shared);
                // Should it not start, its end of the channel is dropped, and every line counts as
                // dropped.
                let _ = std::thread::Builder::new()
                    .name("access-log".into())
                    .spawn(move || shared.run(&to_write));
                lines
            });
        }
        self.is_on.store(is_on, Relaxed);
    }

    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(super) fn write(&self, line: Box<Line>) {
        if self
            .lines
            .get()
            .is_none_or(|lines| lines.try_send(line).is_err())
        {
            self.shared.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.shared.dropped.load(Relaxed)
    }

    /// Returns once the lines so far are written.
    pub(crate) async fn flush(&self) {
        if self.is_on() {
            tokio::time::sleep(GATHER_FOR).await;
            let turn = self.shared.turn.load(Relaxed);
            while turn % 2 == 1 && self.shared.turn.load(Relaxed) == turn {
                tokio::time::sleep(GATHER_FOR).await;
            }
        }
    }
}

impl Shared {
    fn run(&self, lines: &Receiver<Box<Line>>) {
        let mut buffer = Vec::new();
        let mut reported = 0;
        while let Ok(first) = lines.recv() {
            self.turn.fetch_add(1, Relaxed);
            std::thread::sleep(GATHER_FOR);
            let mut batch = [first].into_iter().chain(lines.try_iter()).peekable();
            while batch.peek().is_some() {
                let sink = self.sink.load_full();
                let mut count = 0;
                buffer.clear();
                // Whole lines in one write, so that nodes which share a file do not mix them.
                while let Some(line) = batch.next_if(|_| buffer.len() < MAX_WRITE_LENGTH) {
                    sink.iter()
                        .for_each(|sink| line.write(&mut buffer, sink.format, &sink.node));
                    count += 1;
                }
                if let Some(Err(error)) = sink.map(|sink| (&sink.file).write_all(&buffer)) {
                    reported = self.dropped.fetch_add(count, Relaxed) + count;
                    tracing::warn!("cannot write the access log: {error}");
                } else if std::mem::replace(&mut reported, self.dropped.load(Relaxed)) != reported {
                    tracing::warn!("the access log cannot keep up, and is dropping lines");
                }
            }
            self.turn.fetch_add(1, Relaxed);
        }
    }
}
