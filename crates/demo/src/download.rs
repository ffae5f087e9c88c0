//! Downloads of any size, generated as they are sent.

use std::sync::LazyLock;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::file::{File, Source};
use crate::noise::noise;
use crate::{FOR_A_DAY, TEXT};

pub(crate) const BIG: u64 = 3 << 30;
pub(crate) const MAX_LENGTH: u64 = 1 << 40;

pub(crate) fn of_length(length: u64) -> File {
    File::new("application/octet-stream", FOR_A_DAY, Source::Noise(length))
}

/// One of a catalogue, each with bytes of its own.
pub(crate) fn item(number: u32) -> File {
    const LENGTH: usize = 16 << 10;
    File::new(
        "application/octet-stream",
        FOR_A_DAY,
        Source::Bytes(noise(u64::from(number) * LENGTH as u64, LENGTH)),
    )
}

/// In the form that `sha256sum --check` reads. It takes seconds, so it is worked out when first
/// asked for.
pub(crate) async fn checksum_of_big() -> File {
    static LINE: LazyLock<Bytes> = LazyLock::new(|| {
        const STEP: usize = 256 << 10;
        let hash = (0..BIG).step_by(STEP).fold(Sha256::new(), |hash, offset| {
            hash.chain_update(noise(offset, STEP))
        });
        format!(
            "{}  big.bin\n",
            hash.finalize()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
        )
        .into()
    });
    let line = tokio::task::spawn_blocking(|| LINE.clone())
        .await
        .unwrap_or_default();
    File::new(TEXT, FOR_A_DAY, Source::Bytes(line))
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_range_is_part_of_the_same_bytes() {
        let whole = super::noise(0, 100);
        for (offset, length) in [(0, 1), (3, 5), (7, 20), (8, 8), (93, 7)] {
            assert_eq!(
                super::noise(offset as u64, length),
                whole[offset..offset + length]
            );
        }
    }
}
