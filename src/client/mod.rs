//! A MsgLen client.
