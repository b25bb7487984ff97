/*
 * The messages of ringfan's MVD hub, for rpcgen. See mvd.md.
 *
 *     rpcgen -h -o mvd.h mvd.x
 *     rpcgen -c -o mvd_xdr.c mvd.x
 *
 * Type and field names follow the MVD protocol description. The tag numbers and the
 * payloads are ringfan's own, since the experiment's definition file is not public.
 *
 * Messages follow one another on a TCP stream, with no RPC record marks.
 */

const INFO_MAX_STR  = 128;
const INFO_VERS_1_0 = 0x00010000;   /* major in the upper half, minor in the lower */

/*
 * No message has tag 0: in a request it means "any tag". Tags 12 to 255 are kept for
 * the hub. Number your own from 258.
 */
enum INFO_DATA_T {
    INFO_BEG_SERVICE      = 1,
    INFO_ACK_BEG_SERVICE  = 2,
    INFO_END_SERVICE      = 3,
    INFO_REQ_FORWARD      = 4,
    INFO_ACK_FORWARD      = 5,
    INFO_RMV_FORWARD      = 6,
    INFO_PEEK_FORWARD     = 7,
    INFO_ACK_PEEK_FORWARD = 8,
    INFO_FAIL_TOSERVICE   = 9,
    INFO_REQ_HEARTBEAT    = 10,
    INFO_ACK_HEARTBEAT    = 11,

    INFO_TEXT             = 256,
    INFO_BYTES            = 257
};

/* Decimal digits read as a number: noon on 1 May 2002 is 20501 and 120000. */
struct INFO_date_time {
    unsigned int yymmdd;
    unsigned int hhmmss;
};

/* 127.0.0.1 is 0x7f000001. The hub does not check either field. */
struct INFO_source {
    unsigned int port;
    unsigned int host;
};

struct INFO_service {
    string name<INFO_MAX_STR>;
    int    sticky;    /* keep my stored messages once the name is released */
    int    receive;   /* send me what the name's last owner left */
};

struct INFO_str {
    string str<INFO_MAX_STR>;
};

struct INFO_str_nr {
    string str<INFO_MAX_STR>;   /* a name, a prefix followed by a star, or a star alone */
    int    nr;                  /* a tag, or 0 */
};

union INFO_DATA_U switch (INFO_DATA_T INFO_DATA_U_t) {
    /* From a client. */
    case INFO_BEG_SERVICE:      INFO_service begsrv;
    case INFO_END_SERVICE:      INFO_str     end_srv_name;
    case INFO_REQ_FORWARD:      INFO_str_nr  req_frw;
    case INFO_RMV_FORWARD:      INFO_str_nr  rmv_frw;
    case INFO_PEEK_FORWARD:     INFO_str_nr  peek_frw;

    /* From the hub, with the message that they answer in b[0]. */
    case INFO_ACK_BEG_SERVICE:  INFO_service ack_service;
    case INFO_ACK_FORWARD:      INFO_str_nr  ack_frw;
    case INFO_ACK_PEEK_FORWARD: INFO_str_nr  ack_peek;
    case INFO_FAIL_TOSERVICE:   INFO_str     fail_name;

    /* From either. */
    case INFO_REQ_HEARTBEAT:    void;
    case INFO_ACK_HEARTBEAT:    void;

    /* Between clients. The default arm has a length, so a reader can skip a tag that is new to it. */
    case INFO_TEXT:             string text<>;
    case INFO_BYTES:            opaque blob<>;
    default:                    opaque other<>;
};

struct INFO_OBJ {
    int            status;                    /* in an answer, 1 for granted and 0 for refused */
    INFO_date_time time;
    INFO_source    source;
    string         service<INFO_MAX_STR>;     /* the sender's name; empty from the hub */
    string         toservice<INFO_MAX_STR>;   /* empty, unless for one client only */
    string         symbolic<INFO_MAX_STR>;    /* free for applications */
    int            modifier;                  /* free for applications */
    int            dead_service;              /* set by the hub, in a only */
    unsigned int   hash[4];                   /* tells apart stored messages with one tag */
    INFO_DATA_U    rest;
};

struct INFO_MSG {
    unsigned int bytes;   /* the whole message, these four bytes included */
    unsigned int vers;
    INFO_OBJ     a;
    INFO_OBJ     b<>;
};

/* Version 0.0 is the same without hash and vers. */

struct INFO_OBJ_V0 {
    int            status;
    INFO_date_time time;
    INFO_source    source;
    string         service<INFO_MAX_STR>;
    string         toservice<INFO_MAX_STR>;
    string         symbolic<INFO_MAX_STR>;
    int            modifier;
    int            dead_service;
    INFO_DATA_U    rest;
};

struct INFO_MSG_V0 {
    unsigned int bytes;
    INFO_OBJ_V0  a;
    INFO_OBJ_V0  b<>;
};
