//! Worker threads, each with a single-threaded runtime. A connection stays on one worker for life,
//! so a request wakes no other thread.

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};

/// Name lookups and disk reads that one worker may have under way.
const BLOCKING_THREADS: usize = 16;

thread_local! {
    static INDEX: Cell<usize> = const { Cell::new(0) };
}

/// The runtimes that a server spreads its connections over.
#[derive(Clone)]
pub struct Workers {
    all: Arc<[Handle]>,
    /// The runtime that started them.
    home: Handle,
}

impl Workers {
    /// Starts a worker for each processor that this process may run on.
    pub fn start() -> io::Result<Self> {
        let start = |index| {
            let runtime = Builder::new_current_thread()
                .enable_all()
                .max_blocking_threads(BLOCKING_THREADS)
                .build()?;
            let handle = runtime.handle().clone();
            std::thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn(move || {
                    INDEX.set(index);
                    runtime.block_on(std::future::pending::<()>());
                })?;
            Ok(handle)
        };
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self {
            all: (0..count).map(start).collect::<io::Result<_>>()?,
            home: Handle::current(),
        })
    }

    /// The calling runtime alone, for what has to stay responsive when the workers are busy.
    pub fn here() -> Self {
        Self {
            all: [Handle::current()].into(),
            home: Handle::current(),
        }
    }

    /// How many workers there are.
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// The number of the calling worker, for picking its share of a table. Other threads count as
    /// 0.
    pub fn current_index() -> usize {
        INDEX.get()
    }

    /// Runs `task` on a worker, chosen by `turn`.
    pub fn spawn(&self, turn: usize, task: impl Future<Output: Send> + Send + 'static) {
        self.all[turn % self.all.len()].spawn(task);
    }

    pub(crate) fn runtime(&self, turn: usize) -> &Handle {
        &self.all[turn % self.all.len()]
    }

    /// With several workers, accepting stays off them so that a busy one does not delay it.
    pub(crate) fn for_accepting(&self) -> &Handle {
        if let [only] = &*self.all {
            only
        } else {
            &self.home
        }
    }
}
