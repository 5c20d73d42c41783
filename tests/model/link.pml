/* A model of the handshake, the commit and delivery. `make model` searches every order in which its steps can happen.

   Read pool.pml (a site's disk), session.pml (Alice and Bob), this file (clients and faults), and properties.pml.
   `if :: a :: b fi` and `do :: a :: b od` take any branch whose first statement holds, and the search tries each.
   docs/reliability.md says what is left out. */

#include "settings.pml"
#include "pool.pml"
#include "properties.pml"
#include "session.pml"

#define say(site) if :: site == ALICE -> printf("Alice") :: else -> printf("Bob") fi

/* ---- Clients ---- */

KeyId issued[MAX_TAKES];
byte taken;

#define SHARE share_of(me)
#define has_key(i) (LANE(me, SHARE).head <= i && i < end_of(me, SHARE) && CELL(me, SHARE, i) != GAP)
#define has_any_key (has_key(0) || has_key(1) || has_key(2) || has_key(3) || has_key(4))    /* in OTHER_CELLS */

/* delivery._take */
proctype Take(bit me) {
    do
    :: d_step {
        taken < takes && !disk[me].unconfirmed && has_any_key ->
        find_first(me, SHARE, LANE(me, SHARE).head);
        if
        :: !disk[me].run_is_open ->     /* runs.current. Its number is random in the code; here, no two are equal. */
            disk[me].last_run = taken + 1;
            disk[me].run_start[taken + 1] = LANE(me, SHARE).head;
            disk[me].run_is_open = true
        :: else
        fi;
        issued[taken].taker = me; issued[taken].offset = place; issued[taken].run_number = disk[me].last_run;
        issued[taken].secret = disk[me].secret[disk[me].generation];
        issued[taken].unit = CELL(me, SHARE, place);
        issued[taken].is_after_backup = will_forget(me); issued[taken].is_unchecked_key = is_unchecked(me);
        say(me); printf(" hands out key %d\n", issued[taken].unit);
        observe_key(me, issued[taken].unit);
        advance(me, SHARE, place + 1);
        taken++;
        is_refused = false
    }
    od
}

#define ID issued[number]
#define FETCHER peer(ID.taker)
hidden byte fetched;

/* delivery.fetch: at any later time, a client of the other site brings the ID. */
proctype Fetch(byte number) {
    do
    :: d_step {
        ID.unit && !disk[FETCHER].unconfirmed ->
        n = PENDING(FETCHER).kind == NewSecrets && PENDING(FETCHER).unit == ID.secret && flaw != NO_FETCH_UNDER_PENDING;
        for (c : 0 .. disk[FETCHER].generation) { when(disk[FETCHER].secret[c] == ID.secret, n = true) }
        fetched = (n -> CELL(FETCHER, share_of(ID.taker), ID.offset) : ERASED);
        say(FETCHER); printf(" is asked for key %d, and finds %d (0 is nothing, 255 a gap)\n", ID.unit, fetched);
        observe_fetch(ID, fetched);
        if
        :: is_key(fetched) ->
            CELL(FETCHER, share_of(ID.taker), ID.offset) = ERASED;
            note_peer_share(FETCHER, ID.run_number, ID.offset + 1)
        :: else
        fi;
        ID.taker = 0; ID.offset = 0; ID.run_number = 0; ID.secret = 0;
        ID.unit = 0; ID.is_after_backup = false; ID.is_unchecked_key = false;
        is_refused = false
    }
    od
}

/* ---- Faults ---- */

/* Pool.__init__ and transactions.recover: all that was reserved counts as used. */
inline restart(me) {
    for (l : ALICE_TAGS .. BOB_TAGS) { n = next_unused(me, l); settle(me, l, n) }
    forget_session(me)
}

/* A message that is lost, altered or out of order ends the session, so all of those are a break. Each side notices at a
   time of its own, and until then may or may not get what the other sends. */
proctype Line() {
    do
    :: d_step { faults_left > 0 && is_connected -> printf("The line breaks\n"); faults_left--; is_connected = false }
    od
}

proctype Crash(bit me) {
    do
    :: d_step { faults_left > 0 -> say(me); printf(" crashes\n"); faults_left--; restart(me) }
    od
}

/* Store._lose: the next unit of a lane, or its last, is found to be damaged. */
proctype Damage(bit me) {
    byte name; bool is_last;
    do
    :: atomic {
        damage && faults_left > 0 ->
        select (name : 0 .. LANES - 1);
        if :: is_last = true :: is_last = false fi;
        d_step {
            place = NOWHERE;
            for (c : (name <= BOB_TAGS -> memory[me].position[name] : 0) .. extent(me, name) - 1) {
                when(is_key(CELL(me, name, c)) && (is_last || place == NOWHERE), place = c)
            }
            if
            :: place != NOWHERE ->
                say(me); printf(" finds unit %d damaged\n", CELL(me, name, place));
                note(CELL(me, name, place), DAMAGED);
                CELL(me, name, place) = GAP
            :: else
            fi;
            faults_left--; name = 0; is_last = false
        }
    }
    od
}

/* As with a snapshot of a virtual machine's disk, nothing at the site itself shows that it was put back. */
Disk backup;   /* Promela cannot assign a structure, so C does. */

proctype Rollback(bit me) {
    d_step {
        rollback && copied == NOBODY ->
        say(me); printf("'s disk is copied\n");
        c_code { now.backup = now.disk[PRollback->me]; };
        copied = me; backup_pads = next_unused(me, tags_of(me))
    }
    d_step {
        say(me); printf("'s disk is put back\n");
        c_code { now.disk[PRollback->me] = now.backup; memset(&now.backup, 0, sizeof now.backup); };
        observe_restore();
        restart(me)
    }
    false   /* it stays, as a process that ends would only add states */
}

/* ---- The start and the end ---- */

init {
    atomic {
        read_settings();
        d_step {
            for (s : ALICE .. BOB) { disk[s].secret[0] = units }
            for (l : 0 .. LANES - 1) {
                for (n : 1 .. (l <= BOB_TAGS -> tags : (l == SECRETS -> 1 : keys))) {
                    units++;
                    for (s : ALICE .. BOB) { append(s, l, units); LANE(s, l).tail++ }
                }
            }
            units++
        }
        select (faults_left : 0 .. faults);
        run Meeting(); run Alice(); run Bob();
        run Take(ALICE); run Take(BOB); run Fetch(0); run Fetch(1); run Fetch(2);
        run Line(); run Crash(ALICE); run Crash(BOB); run Damage(ALICE); run Damage(BOB);
        run Rollback(ALICE); run Rollback(BOB)
    }
    /* The label makes any endless run an error. `timeout` holds when no step is left. */
accept_no_endless_run:
    timeout;
    require_progress(STEP(ALICE) == Rest && STEP(BOB) == HearDeposit && !PENDING(ALICE).kind &&
                     disk[BOB].deposits == changes)
}
