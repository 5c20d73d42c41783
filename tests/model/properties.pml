/* The properties, and the notes of an observer who sees everything. No step of a daemon depends on these notes.

   NO_PAD_TWICE      No unit pads two tags.
   NO_KEY_TWICE      No unit is handed out twice, or is both handed out and kept or used as a pad.
   NO_SPLIT_POOLS    Whenever Alice has settled a change, the pools agree. Every tag that arrives holds, and every key
                     ID fetches the key that was handed out, unless the receiver's copy is damaged or a gap. Unless a
                     site was rolled back, neither is taken for an older copy.
   PROGRESS          Every run of the model ends, and ends with all changes made, none pending, and a live session; or
                     else with a restored site refused, or with no pad left where the search began with few.
   ROLLBACK_NOTICED  Once the peer's disk has a record of a pad or a key that a restored site has forgotten, no session
                     begins. A refusal stops the restored site's keys, and never those of its peer.

   A rollback brings exceptions. Each is marked `excuse`, or depends on `is_restored` or `is_unmet`. */

#define require(property, holds) \
    when((only == 0 || only == property) && !(holds), \
         printf("Violated: "); printf(#property); printf("\n"); assert(false))

/* What has happened to each unit */
#define PAD          1
#define KEY          2
#define AFTER_BACKUP 4
#define DAMAGED      8
byte notes[MAX_UNITS];
#define was(unit, what)    ((notes[unit] & (what)) != 0)
#define note(unit, what)   notes[unit] = notes[unit] | (what)
#define unnote(unit, what) notes[unit] = notes[unit] & ~(what)

byte copied = NOBODY;       /* the site of which there is a backup */
byte backup_pads;           /* how far that backup counts the site's own pads as spent */
bool is_restored;           /* the backup has been put back ... */
bool is_unmet;              /* ... and no session has begun since */
bool is_witnessed;          /* the peer's disk has a record of something that was spent after the backup */

#define will_forget(site) (copied == (site) && !is_restored)
#define is_unchecked(site) (copied == (site) && is_unmet)
#define excuse(condition) (flaw != ROLLBACK_EXCUSES_NOTHING && (condition))

inline observe_pad(site, i) {
    n = CELL(site, tags_of(site), i);
    require(NO_PAD_TWICE, !was(n, PAD));
    require(NO_KEY_TWICE, !was(n, KEY));
    note(n, PAD);
    when(will_forget(site) && i >= backup_pads, note(n, AFTER_BACKUP))
}

/* Until it meets its peer, a restored site cannot know better. */
inline observe_key(site, key) {
    require(NO_KEY_TWICE, !was(key, PAD | KEY) || excuse(is_unchecked(site)));
    note(key, KEY);
    when(will_forget(site), note(key, AFTER_BACKUP))
}

/* This site writes down that the peer has used one of its lanes up to `stop`. */
inline observe_record(site, name, stop) {
    for (c : LANE(site, name).head .. stop - 1) {
        n = CELL(site, name, c);
        when(is_key(n) && was(n, AFTER_BACKUP) && site != copied, is_witnessed = true)
    }
}

/* What a site spent after its backup may be spent once more. ROLLBACK_NOTICED limits that. */
inline observe_restore() {
    is_restored = true; is_unmet = true; backup_pads = 0;
    for (n : 0 .. MAX_UNITS - 1) { when(excuse(was(n, AFTER_BACKUP)), unnote(n, PAD | KEY)) }
}

inline observe_session() {
    require(ROLLBACK_NOTICED, !(is_restored && is_witnessed));
    if
    :: is_unmet -> is_unmet = false; for (n : 0 .. MAX_UNITS - 1) { unnote(n, AFTER_BACKUP) }
    :: else
    fi
}

/* One refusal does not tell the restored site. If Alice's backup has pending secrets which she later abandoned, and Bob
   has since got others, each takes the other for a stranger. */
#define has_other_secrets (PENDING(ALICE).kind == NewSecrets && disk[BOB].generation > disk[ALICE].generation && \
                           PENDING(ALICE).unit != disk[BOB].secret[disk[ALICE].generation + 1])
inline observe_refusal() {
    require(NO_SPLIT_POOLS, is_restored || !disk[ALICE].unconfirmed && !disk[BOB].unconfirmed);
    require(ROLLBACK_NOTICED, !is_restored || !disk[peer(copied)].unconfirmed);
    require(ROLLBACK_NOTICED, !is_restored || disk[copied].unconfirmed || excuse(has_other_secrets))
}

#define require_progress(is_done) \
    require(PROGRESS, is_done || is_restored && is_refused || is_starved && tags < AMPLE_TAGS)

inline compare_pools() {
    if
    :: !is_unmet ->
        require(NO_SPLIT_POOLS, disk[ALICE].deposits == disk[BOB].deposits &&
                                disk[ALICE].secret[disk[ALICE].generation] == disk[BOB].secret[disk[BOB].generation]);
        for (l : 0 .. LANES - 1) {
            require(NO_SPLIT_POOLS, LANE(ALICE, l).tail == LANE(BOB, l).tail);
            for (c : 0 .. LANE(ALICE, l).tail - 1) {
                require(NO_SPLIT_POOLS, CELL(ALICE, l, c) == CELL(BOB, l, c) ||
                                        !is_key(CELL(ALICE, l, c)) || !is_key(CELL(BOB, l, c)));
                /* A search may end before it comes to this pad. */
                require(NO_KEY_TWICE, l > BOB_TAGS || !is_key(CELL(ALICE, l, c)) || !was(CELL(ALICE, l, c), KEY))
            }
        }
    :: else
    fi
}

typedef KeyId {     /* key_id.KeyIds */
    bit taker; byte offset; byte run_number; byte secret;
    byte unit;              /* The observer's: the key that the client got, */
    bool is_after_backup;   /* from a site that will forget it, */
    bool is_unchecked_key   /* or from one that was restored and had not met its peer. */
}

/* After a rollback, nothing is promised of the two kinds of ID above, nor of a fetch at the restored site before it has
   met its peer. A later key of the restored site may be gone at the peer, as a forgotten ID has fetched it. */
inline observe_fetch(id, result) {
    require(NO_SPLIT_POOLS, result == id.unit || result == GAP && was(id.unit, DAMAGED) ||
                            excuse(is_restored && (id.is_after_backup || id.is_unchecked_key)) ||
                            excuse(is_unchecked(peer(id.taker))) ||
                            excuse(is_restored && id.taker == copied && result == ERASED));
    when(is_key(result) && id.is_after_backup, is_witnessed = true)
}
