//! Astron's frames. All integers are little-endian.

use std::marker::PhantomData;

use crate::routing::Channel;

/// The recipient that makes a frame a control message.
const CONTROL_CHANNEL: u128 = 1;

pub const ADD_CHANNEL: u16 = 9000;
pub const REMOVE_CHANNEL: u16 = 9001;
pub const ADD_RANGE: u16 = 9002;
pub const REMOVE_RANGE: u16 = 9003;
pub const ADD_POST_REMOVE: u16 = 9010;
pub const CLEAR_POST_REMOVES: u16 = 9011;
pub const SET_CON_NAME: u16 = 9012;
pub const SET_CON_URL: u16 = 9013;
pub const LOG_MESSAGE: u16 = 9014;

/// One of Astron's builds: channels of type `C`, and lengths of `LENGTH` bytes.
pub struct Wire<C, const LENGTH: usize>(PhantomData<C>);

/// A control message, after its type.
#[derive(Debug, PartialEq, Eq)]
pub enum Control<'a, C> {
    AddChannel(C),
    RemoveChannel(C),
    AddRange(C, C),
    RemoveRange(C, C),
    AddPostRemove(C, &'a [u8]),
    ClearPostRemoves(C),
    SetName(&'a [u8]),
    SetUrl,
    Log(&'a [u8]),
    Unknown(u16),
}

/// A frame without its length.
#[derive(Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// The packed recipients.
    Data(&'a [u8]),
    /// The type and arguments.
    Control(&'a [u8]),
    /// Several recipients were promised, and not all are there.
    ShortList,
    /// Empty, or cut off inside its only recipient.
    Malformed,
}

impl<C: Channel, const LENGTH: usize> Wire<C, LENGTH> {
    pub const CHANNEL: usize = size_of::<C>();

    /// The length of the frame that starts `bytes`, prefix included, if the prefix is there.
    #[inline]
    pub fn frame_length(bytes: &[u8]) -> Option<usize> {
        Some(LENGTH + little_endian(bytes.get(..LENGTH)?) as usize)
    }

    #[inline]
    pub fn body(body: &[u8]) -> Body<'_> {
        let Some((&count, rest)) = body.split_first() else { return Body::Malformed };
        match rest.split_at_checked(usize::from(count) * Self::CHANNEL) {
            Some((_, arguments)) if count == 1 && little_endian(&rest[..Self::CHANNEL]) == CONTROL_CHANNEL => {
                Body::Control(arguments)
            }
            Some((recipients, _)) => Body::Data(recipients),
            None if count == 1 => Body::Malformed,
            None => Body::ShortList,
        }
    }

    #[inline]
    pub fn channels(packed: &[u8]) -> impl ExactSizeIterator<Item = C> {
        packed.chunks_exact(Self::CHANNEL).map(|bytes| C::truncate(little_endian(bytes)))
    }

    /// The end of the run that starts with the data frame `..end` of `input`, and its count of
    /// frames. A run is neighbouring frames with the same recipients, none longer than `longest`.
    #[inline]
    pub fn run(input: &[u8], mut end: usize, recipients: usize, longest: usize) -> (usize, u32) {
        let address = &input[LENGTH..=LENGTH + recipients];
        let mut frames = 1;
        while let Some(length) = Self::frame_length(&input[end..])
            && let Some(body) = input.get(end + LENGTH..end + length)
            && let Some(theirs) = body.get(..address.len())
            && length <= longest
            // The usual case is given its size, so that it compiles to plain comparisons.
            && if recipients == Self::CHANNEL {
                theirs[..=Self::CHANNEL] == address[..=Self::CHANNEL]
            } else {
                theirs == address
            }
        {
            end += length;
            frames += 1;
        }
        (end, frames)
    }

    /// `None` if it is cut short. Bytes after the arguments are ignored.
    pub fn control(mut bytes: &[u8]) -> Option<Control<'_, C>> {
        let bytes = &mut bytes;
        Some(match little_endian(bytes.split_off(..2)?) as u16 {
            ADD_CHANNEL => Control::AddChannel(Self::take_channel(bytes)?),
            REMOVE_CHANNEL => Control::RemoveChannel(Self::take_channel(bytes)?),
            ADD_RANGE => Control::AddRange(Self::take_channel(bytes)?, Self::take_channel(bytes)?),
            REMOVE_RANGE => Control::RemoveRange(Self::take_channel(bytes)?, Self::take_channel(bytes)?),
            ADD_POST_REMOVE => Control::AddPostRemove(Self::take_channel(bytes)?, Self::take_blob(bytes)?),
            CLEAR_POST_REMOVES => Control::ClearPostRemoves(Self::take_channel(bytes)?),
            SET_CON_NAME => Control::SetName(Self::take_blob(bytes)?),
            SET_CON_URL => Self::take_blob(bytes).map(|_| Control::SetUrl)?,
            LOG_MESSAGE => Control::Log(Self::take_blob(bytes)?),
            number => Control::Unknown(number),
        })
    }

    /// Appends `bytes` after their length: a blob, or a body made into a frame. They must fit.
    pub fn put_blob(out: &mut Vec<u8>, bytes: &[u8]) {
        out.extend_from_slice(&bytes.len().to_le_bytes()[..LENGTH]);
        out.extend_from_slice(bytes);
    }

    fn take_channel(bytes: &mut &[u8]) -> Option<C> {
        Some(C::truncate(little_endian(bytes.split_off(..Self::CHANNEL)?)))
    }

    fn take_blob<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = little_endian(bytes.split_off(..LENGTH)?);
        bytes.split_off(..length as usize)
    }
}

#[inline]
fn little_endian(bytes: &[u8]) -> u128 {
    let mut wide = [0; 16];
    wide[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(wide)
}
