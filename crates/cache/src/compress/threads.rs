//! The threads that compress. They yield to the workers, so a burst of compression delays no hit.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

/// For whole objects.
pub(super) static FOR_OBJECTS: Threads = Threads::new();
/// For the pieces of streams, which must not wait behind those.
pub(super) static FOR_STREAMS: Threads = Threads::new();

/// Up to one thread for each core. They exist only while there is work.
pub(super) struct Threads(LazyLock<io::Result<Runtime>>);

impl Threads {
    const fn new() -> Self {
        Self(LazyLock::new(|| {
            Builder::new_current_thread()
                .thread_name("compress")
                .max_blocking_threads(std::thread::available_parallelism()?.get())
                .on_thread_start(ringcdn_platform::process::lower_thread_priority)
                .build()
        }))
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let runtime = self.0.as_ref().map_err(io::Error::kind)?;
        runtime.spawn_blocking(work).await?
    }
}
