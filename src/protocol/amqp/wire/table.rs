//! Field tables, read in place. The type letters are RabbitMQ's, not those of the 0-9-1 text.

use super::{Malformed, Reader, Writer};

/// Tables and arrays may nest this deep.
const MAX_DEPTH: usize = 64;

/// A table's contents, without its length.
#[derive(Clone, Copy, Default)]
pub struct Table<'a>(pub &'a [u8]);

impl<'a> Table<'a> {
    pub fn checked(self) -> Result<Self, Malformed> {
        Value::table(self.0).check(MAX_DEPTH).map(|()| self)
    }

    /// Stops at the first malformed field.
    pub fn fields(self) -> impl Iterator<Item = (&'a [u8], Value<'a>)> {
        let mut rest = Reader(self.0);
        std::iter::from_fn(move || Some((rest.short_string().ok()?, Value::read(&mut rest).ok()?)))
    }

    pub fn get(self, name: impl AsRef<[u8]>) -> Option<Value<'a>> {
        self.fields().find(|(field, _)| *field == name.as_ref()).map(|(_, value)| value)
    }

    /// The same bytes for the same fields in any order.
    pub fn sorted(self) -> Writer {
        let mut fields: Vec<_> = self.fields().collect();
        fields.sort_by_key(|(name, _)| *name);
        fields.into_iter().fold(Writer::default(), |table, (name, value)| table.field(name, value))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Value<'a> {
    pub letter: u8,
    /// Without the length, for the types that have one.
    pub bytes: &'a [u8],
}

impl<'a> Value<'a> {
    pub const VOID: Self = Self { letter: b'V', bytes: &[] };

    pub fn boolean(value: bool) -> Self {
        Self { letter: b't', bytes: if value { &[1] } else { &[0] } }
    }

    pub fn string(bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { letter: b'S', bytes: bytes.as_ref() }
    }

    pub fn table(bytes: &'a [u8]) -> Self {
        Self { letter: b'F', bytes }
    }

    pub fn array(bytes: &'a [u8]) -> Self {
        Self { letter: b'A', bytes }
    }

    fn has_length(letter: u8) -> bool {
        matches!(letter, b'S' | b'x' | b'A' | b'F')
    }

    fn read(rest: &mut Reader<'a>) -> Result<Self, Malformed> {
        let letter = rest.octet()?;
        let len = match letter {
            b'V' => 0,
            b't' | b'b' | b'B' => 1,
            b's' | b'u' => 2,
            b'I' | b'i' | b'f' => 4,
            b'D' => 5,
            b'l' | b'L' | b'd' | b'T' => 8,
            _ if Self::has_length(letter) => rest.long()? as usize,
            _ => return Err(Malformed),
        };
        Ok(Self { letter, bytes: rest.take(len)? })
    }

    fn check(self, depth: usize) -> Result<(), Malformed> {
        let mut rest = Reader(self.bytes);
        while matches!(self.letter, b'A' | b'F') && !rest.0.is_empty() {
            if self.letter == b'F' {
                rest.short_string()?;
            }
            Value::read(&mut rest)?.check(depth.checked_sub(1).ok_or(Malformed)?)?;
        }
        Ok(())
    }

    pub fn as_boolean(self) -> Option<bool> {
        (self.letter == b't').then(|| self.bytes != [0])
    }

    pub fn as_integer(self) -> Option<i128> {
        let sign = match self.letter {
            b'b' | b's' | b'I' | b'l' => i128::from(self.bytes.first()?.cast_signed() >> 7),
            b'B' | b'u' | b'i' | b'L' | b'T' => 0,
            _ => return None,
        };
        Some(self.bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte)))
    }

    pub fn as_float(self) -> Option<f64> {
        let mut fields = Reader(self.bytes);
        match self.letter {
            b'f' => Some(f32::from_bits(fields.long().ok()?).into()),
            b'd' => Some(f64::from_bits(fields.long_long().ok()?)),
            b'D' => {
                let scale = 10f64.powi(fields.octet().ok()?.into());
                Some(f64::from(fields.long().ok()?.cast_signed()) / scale)
            }
            _ => None,
        }
    }

    pub fn as_string(self) -> Option<&'a [u8]> {
        matches!(self.letter, b'S' | b'x').then_some(self.bytes)
    }

    pub fn as_table(self) -> Option<Table<'a>> {
        (self.letter == b'F').then_some(Table(self.bytes))
    }

    /// An array's items. Anything else has none.
    pub fn items(self) -> impl Iterator<Item = Value<'a>> {
        let mut rest = Reader(if self.letter == b'A' { self.bytes } else { &[] });
        std::iter::from_fn(move || Value::read(&mut rest).ok())
    }

    /// Equality that looks past the width of a number, which each client library picks for itself.
    pub fn means(self, other: Value<'_>) -> bool {
        fn same<T: PartialEq>(one: Option<T>, other: Option<T>) -> bool {
            one.is_some() && one == other
        }
        self == other
            || same(self.as_integer(), other.as_integer())
            || same(self.as_float(), other.as_float())
            || same(self.as_string(), other.as_string())
    }
}

impl Writer {
    pub fn value(self, value: Value<'_>) -> Self {
        let with_letter = self.octet(value.letter);
        if Value::has_length(value.letter) {
            with_letter.long_string(value.bytes)
        } else {
            with_letter.bytes(value.bytes)
        }
    }

    pub fn field(self, name: impl AsRef<[u8]>, value: Value<'_>) -> Self {
        self.short_string(name.as_ref()).value(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_keep_their_sign_at_every_width() {
        for (letter, bytes, number) in
            [(b'b', &[0xff][..], -1), (b'B', &[0xff], 255), (b's', &[0xfe, 0], -512), (b'I', &[0, 0, 1, 0], 256)]
        {
            assert_eq!(Value { letter, bytes }.as_integer(), Some(number));
        }
        assert!(Value { letter: b'b', bytes: &[7] }.means(Value { letter: b'l', bytes: &7u64.to_be_bytes() }));
    }

    #[test]
    fn nesting_is_bounded() {
        let nest =
            |depth| (0..depth).fold(Writer::default(), |inner, _| Writer::default().field("", Value::table(&inner)));
        assert!(Table(&nest(MAX_DEPTH)).checked().is_ok());
        assert!(Table(&nest(MAX_DEPTH + 1)).checked().is_err());
    }
}
