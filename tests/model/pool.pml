/* What a site has on disk, and the transactions that change it. A comment names the function in common/pool/.

   Key comes in units. A unit pads one tag, or is one client's key, or is one generation of secrets. Its number stands
   for its secret bits: two cells hold the same bits if they hold the same number.

   `(a -> b : c)` is b if a holds, and else c. Spin cannot pass that to an `inline`, so it goes through `n` first. */

#define ALICE  0
#define BOB    1
#define NOBODY 2
#define peer(site) (1 - (site))

#define ALICE_TAGS  0   /* also stands for the parities, which Alice draws in the same way */
#define BOB_TAGS    1
#define ALICE_SHARE 2
#define BOB_SHARE   3
#define SECRETS     4
#define LANES       5
#define tags_of(site)  (ALICE_TAGS + (site))
#define share_of(site) (ALICE_SHARE + (site))

#define ERASED  0
#define GAP     255
#define NOWHERE 255
#define is_key(unit) ((unit) != ERASED && (unit) != GAP)

mtype = { BlockKey, PreSharedKey, Move, Discard, NewSecrets };

typedef Change {
    mtype kind;     /* 0 for none */
    byte id;        /* random in the code; here, no two are equal */
    byte unit;      /* BlockKey, PreSharedKey: the first of its units. NewSecrets: the new secret. */
    byte from;      /* Move, Discard, NewSecrets: the lane ... */
    byte at;        /* ... and the place in it */
    byte to         /* Move: the lane that gains */
}

/*  0 ........ head ........ reserved ........ tail ........ stored
      erased      may be in use        unused        pending
    While a Move cuts a lane, `stored` lies before `tail`. */
typedef Lane { byte head; byte reserved; byte tail; byte stored }

typedef Disk {      /* state.PoolState */
    Lane lane[LANES];
    byte cell[2 * TAG_CELLS + 3 * OTHER_CELLS];     /* of one lane after another */
    Change pending;
    byte deposits;
    byte last_change;
    bool has_top_up;
    byte generation;
    byte secret[MAX_CHANGES + 1];                   /* by generation: hash keys, admission secret and key-ID secret */
    byte last_run;                                  /* runs are numbered from 1 */
    bool run_is_open;
    byte run_start[MAX_TAKES + 1] = NOWHERE;        /* where each of this site's runs began in its share */
    byte peer_run[MAX_TAKES + 1];                   /* how far each of the peer's runs is known to have got */
    byte peer_share_head;
    bool unconfirmed                                /* it has learnt that it is an older copy, and gives no key */
}

Disk disk[2];

hidden byte l, c, n, place;     /* scratch, within one step: a lane, a cell, a number, and what a search found */

#define max(a, b) ((a) > (b) -> (a) : (b))
#define min(a, b) ((a) < (b) -> (a) : (b))
#define when(condition, action) if :: condition -> action :: else fi

#define LANE(site, name) disk[site].lane[name]
#define PENDING(site)    disk[site].pending
#define first_cell(name) ((name) < 2 -> (name) * TAG_CELLS : 2 * TAG_CELLS + ((name) - 2) * OTHER_CELLS)
#define CELL(site, name, i) disk[site].cell[first_cell(name) + (i)]

/* LaneState.extent, .end and .next_unused, and PoolState.used */
#define extent(site, name) max(LANE(site, name).tail, LANE(site, name).stored)
#define end_of(site, name) \
    (flaw == ALICE_DRAWS_FROM_THE_CUT -> LANE(site, name).tail : min(LANE(site, name).tail, LANE(site, name).stored))
#define next_unused(site, name) max(LANE(site, name).head, LANE(site, name).reserved)
#define used(site, name) ((name) == share_of(peer(site)) -> disk[site].peer_share_head : next_unused(site, name))

#define copy_change(target, source) \
    target.kind = source.kind; target.id = source.id; target.unit = source.unit; \
    target.from = source.from; target.at = source.at; target.to = source.to

#define clear_change(target) \
    target.kind = 0; target.id = 0; target.unit = 0; target.from = 0; target.at = 0; target.to = 0

/* LaneState.first_fit: sets `place` to the first unit from `start` on that may be drawn. */
inline find_first(site, name, start) {
    place = NOWHERE;
    for (c : start .. end_of(site, name) - 1) { when(place == NOWHERE && CELL(site, name, c) != GAP, place = c) }
}

/* spans.last(PoolState.unused): sets `place` to the lane's last unused unit. */
inline find_last(site, name) {
    place = NOWHERE;
    for (c : used(site, name) .. end_of(site, name) - 1) { when(CELL(site, name, c) != GAP, place = c) }
}

inline erase(site, name, start, stop) {
    for (c : start .. stop - 1) { CELL(site, name, c) = ERASED }
}

/* transactions.advance */
inline advance(site, name, stop) {
    erase(site, name, LANE(site, name).head, stop);
    LANE(site, name).head = stop
}

/* transactions.make_gaps */
inline make_gap(site, name, i) {
    when(LANE(site, name).head <= i && i < extent(site, name), CELL(site, name, i) = GAP)
}

/* changes._append */
inline append(site, name, value) {
    assert(first_cell(name) + LANE(site, name).stored < first_cell(name + 1));
    CELL(site, name, LANE(site, name).stored) = value;
    LANE(site, name).stored++
}

/* changes.hold: stores the change that has been put in PENDING. If it is overtaken, nothing is pending afterwards. */
inline hold(site) {
    l = PENDING(site).from;
    if
    :: PENDING(site).kind == BlockKey || PENDING(site).kind == PreSharedKey ->
        for (l : 0 .. LANES - 1) {
            if
            :: PENDING(site).kind == PreSharedKey && (l == ALICE_SHARE || l == BOB_SHARE)
            :: else -> append(site, l, PENDING(site).unit + l)
            fi
        }
    :: PENDING(site).kind == Discard ->
        if
        :: l == share_of(site) ->   /* A client may have taken the unit since Alice named it. */
            when(PENDING(site).at < LANE(site, l).head && flaw != DISCARD_NAMES_TAKEN_KEYS,
                 PENDING(site).at = NOWHERE);
            make_gap(site, l, PENDING(site).at)
        :: else
        fi
    :: PENDING(site).kind == Move || PENDING(site).kind == NewSecrets ->
        find_last(site, l);     /* changes._read_unused */
        when(flaw == BOB_DOES_NOT_CHECK_A_MOVE && site == BOB, place = PENDING(site).at);
        if
        :: place != PENDING(site).at -> printf("  it is overtaken\n"); clear_change(PENDING(site))
        :: place == PENDING(site).at && PENDING(site).kind == NewSecrets -> PENDING(site).unit = CELL(site, l, place)
        :: else -> n = CELL(site, l, place); append(site, PENDING(site).to, n); LANE(site, l).stored = place
        fi
    fi
}

/* changes.release */
inline release(site) {
    for (l : 0 .. LANES - 1) {
        erase(site, l, LANE(site, l).stored, LANE(site, l).tail);
        LANE(site, l).tail = LANE(site, l).stored
    }
    l = PENDING(site).from;
    if
    :: PENDING(site).kind == PreSharedKey -> disk[site].has_top_up = true
    :: PENDING(site).kind == Discard && (l != share_of(peer(site)) || PENDING(site).at >= disk[site].peer_share_head) ->
        make_gap(site, l, PENDING(site).at)
    :: PENDING(site).kind == NewSecrets ->
        advance(site, SECRETS, LANE(site, SECRETS).tail);
        disk[site].generation++;
        disk[site].secret[disk[site].generation] = PENDING(site).unit
    :: else
    fi;
    disk[site].deposits++;
    disk[site].last_change = PENDING(site).id;
    clear_change(PENDING(site))
}

/* changes.abandon */
inline abandon(site) {
    for (l : 0 .. LANES - 1) {
        erase(site, l, LANE(site, l).tail, LANE(site, l).stored);
        LANE(site, l).stored = LANE(site, l).tail
    }
    clear_change(PENDING(site))
}

/* transactions.settle: erases the pad that was used, and frees what was reserved and not used. */
inline settle(site, name, stop) {
    LANE(site, name).reserved = stop;
    advance(site, name, LANE(site, name).reserved)
}

/* transactions.note_peer_share and runs.note_seen. Run 0 is none. */
inline note_peer_share(site, number, stop) {
    n = min(stop, extent(site, share_of(peer(site))));
    disk[site].peer_share_head = max(disk[site].peer_share_head, n);
    when(number != 0, disk[site].peer_run[number] = max(disk[site].peer_run[number], n))
}
