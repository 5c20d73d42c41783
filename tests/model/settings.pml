/* What one search covers. check.py passes these in the environment, so that one compiled checker serves all. */

hidden byte changes;    /* how many changes Alice wants to commit */
hidden byte faults;     /* at most so many crashes, breaks of the line, aborted blocks and damaged units, in all */
hidden byte takes;      /* how many keys the clients take, at either site */
hidden byte keys;       /* units in each share at the start */
hidden byte tags;       /* units in each lane of tags at the start */
hidden byte damage;     /* whether a fault may be damage */
hidden byte rollback;   /* whether one site is copied at some moment, and put back at a later one */
hidden byte flaw;       /* one of the list below, or 0 for the protocol as it is */
hidden byte only;       /* the one property to check, or 0 for all */

#define read_setting(name) c_code { name = atoi(getenv(#name)); }

inline read_settings() {
    read_setting(changes); read_setting(faults); read_setting(takes); read_setting(keys); read_setting(tags);
    read_setting(damage); read_setting(rollback); read_setting(flaw); read_setting(only)
}

/* The properties. properties.pml says what each means. */
#define NO_PAD_TWICE     1
#define NO_KEY_TWICE     2
#define NO_SPLIT_POOLS   3
#define PROGRESS         4
#define ROLLBACK_NOTICED 5

/* Flaws that can be put in on purpose, to show that the search would find them. */
#define ALICE_RELEASES_BEFORE_STORED     1
#define RESOLVE_ALWAYS_RELEASES          2
#define RESOLVE_ALWAYS_ABANDONS          3
#define BOB_DOES_NOT_CHECK_A_MOVE        4
#define ALICE_DRAWS_FROM_THE_CUT         5
#define DISCARD_NAMES_TAKEN_KEYS         6
#define PADS_RESERVED_IN_MEMORY          7
#define NO_RUN_NUMBERS                   8
#define NO_CHANGE_IDS                    9
#define NO_ADMISSION_UNDER_PENDING      10
#define NO_FETCH_UNDER_PENDING          11
#define GAPS_ARE_NOT_TOLD               12
#define ROLLBACK_EXCUSES_NOTHING        13  /* no flaw of the protocol: it asks more than any protocol can give */

/* Room for the largest search. One that needs more fails. */
#define AMPLE_TAGS  18  /* with fewer, a link may rightly run out of them */
#define TAG_CELLS   21
#define OTHER_CELLS  5
#define MAX_TAKES    3
#define MAX_CHANGES  3
#define MAX_UNITS   76
