//! Text files as people save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};

const MAX_FILE: u64 = 16 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in LF.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    read.map_err(Into::into).and_then(|_| decode(&bytes)).with_context(|| format!("cannot read {}", path.display()))
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    ensure!(bytes.len() as u64 <= MAX_FILE, "it is larger than {MAX_FILE} bytes");
    // Without a mark, UTF-16 shows in the zero half of its first character.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => String::from_utf16(&units(bytes, u16::from_le_bytes)?)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => String::from_utf16(&units(bytes, u16::from_be_bytes)?)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.into(),
            Err(error) => {
                let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
                bail!("line {line} is not UTF-8; save the file as UTF-8 or UTF-16");
            }
        },
    };
    ensure!(!text.contains('\0'), "it holds NUL characters; save the file as UTF-8 or UTF-16");
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn units(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> anyhow::Result<Vec<u16>> {
    let (pairs, odd) = bytes.as_chunks();
    ensure!(odd.is_empty(), "it looks like UTF-16 but ends in half a character");
    Ok(pairs.iter().copied().map(unit).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_the_same() {
        for text in ["a: é\nb\n", "\u{feff}a: é\r\nb\r\n"] {
            let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
            for bytes in [text.as_bytes().to_vec(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a: é\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert!(decode(b"a\nb: \xe9\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }
}
