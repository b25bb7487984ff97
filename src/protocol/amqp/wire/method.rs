//! The numbers of the methods.

/// A class in the high half, and a method in the low.
pub type Id = u32;

const fn id(class: u32, method: u32) -> Id {
    class << 16 | method
}

/// For a fault that no method caused.
pub const NONE: Id = 0;

pub const CONNECTION_START: Id = id(10, 10);
pub const CONNECTION_START_OK: Id = id(10, 11);
pub const CONNECTION_TUNE: Id = id(10, 30);
pub const CONNECTION_TUNE_OK: Id = id(10, 31);
pub const CONNECTION_OPEN: Id = id(10, 40);
pub const CONNECTION_OPEN_OK: Id = id(10, 41);
pub const CONNECTION_CLOSE: Id = id(10, 50);
pub const CONNECTION_CLOSE_OK: Id = id(10, 51);
pub const CONNECTION_BLOCKED: Id = id(10, 60);
pub const CONNECTION_UNBLOCKED: Id = id(10, 61);
pub const CONNECTION_UPDATE_SECRET: Id = id(10, 70);
pub const CONNECTION_UPDATE_SECRET_OK: Id = id(10, 71);

pub const CHANNEL_OPEN: Id = id(20, 10);
pub const CHANNEL_OPEN_OK: Id = id(20, 11);
pub const CHANNEL_FLOW: Id = id(20, 20);
pub const CHANNEL_FLOW_OK: Id = id(20, 21);
pub const CHANNEL_CLOSE: Id = id(20, 40);
pub const CHANNEL_CLOSE_OK: Id = id(20, 41);

pub const ACCESS_REQUEST: Id = id(30, 10);
pub const ACCESS_REQUEST_OK: Id = id(30, 11);

pub const EXCHANGE_DECLARE: Id = id(40, 10);
pub const EXCHANGE_DECLARE_OK: Id = id(40, 11);
pub const EXCHANGE_DELETE: Id = id(40, 20);
pub const EXCHANGE_DELETE_OK: Id = id(40, 21);
pub const EXCHANGE_BIND: Id = id(40, 30);
pub const EXCHANGE_BIND_OK: Id = id(40, 31);
pub const EXCHANGE_UNBIND: Id = id(40, 40);
pub const EXCHANGE_UNBIND_OK: Id = id(40, 51);

pub const QUEUE_DECLARE: Id = id(50, 10);
pub const QUEUE_DECLARE_OK: Id = id(50, 11);
pub const QUEUE_BIND: Id = id(50, 20);
pub const QUEUE_BIND_OK: Id = id(50, 21);
pub const QUEUE_PURGE: Id = id(50, 30);
pub const QUEUE_PURGE_OK: Id = id(50, 31);
pub const QUEUE_DELETE: Id = id(50, 40);
pub const QUEUE_DELETE_OK: Id = id(50, 41);
pub const QUEUE_UNBIND: Id = id(50, 50);
pub const QUEUE_UNBIND_OK: Id = id(50, 51);

pub const BASIC_QOS: Id = id(60, 10);
pub const BASIC_QOS_OK: Id = id(60, 11);
pub const BASIC_CONSUME: Id = id(60, 20);
pub const BASIC_CONSUME_OK: Id = id(60, 21);
pub const BASIC_CANCEL: Id = id(60, 30);
pub const BASIC_CANCEL_OK: Id = id(60, 31);
pub const BASIC_PUBLISH: Id = id(60, 40);
pub const BASIC_RETURN: Id = id(60, 50);
pub const BASIC_DELIVER: Id = id(60, 60);
pub const BASIC_GET: Id = id(60, 70);
pub const BASIC_GET_OK: Id = id(60, 71);
pub const BASIC_GET_EMPTY: Id = id(60, 72);
pub const BASIC_ACK: Id = id(60, 80);
pub const BASIC_REJECT: Id = id(60, 90);
pub const BASIC_RECOVER_ASYNC: Id = id(60, 100);
pub const BASIC_RECOVER: Id = id(60, 110);
pub const BASIC_RECOVER_OK: Id = id(60, 111);
pub const BASIC_NACK: Id = id(60, 120);

pub const CONFIRM_SELECT: Id = id(85, 10);
pub const CONFIRM_SELECT_OK: Id = id(85, 11);

pub const TX_SELECT: Id = id(90, 10);
pub const TX_SELECT_OK: Id = id(90, 11);
pub const TX_COMMIT: Id = id(90, 20);
pub const TX_COMMIT_OK: Id = id(90, 21);
pub const TX_ROLLBACK: Id = id(90, 30);
pub const TX_ROLLBACK_OK: Id = id(90, 31);
