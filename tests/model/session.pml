/* The two daemons. A comment names the function in common/protocol/ or common/link/ that a step stands for.

   Each `d_step` or `atomic` is one step. Between any two, a client may act or a fault may strike. */

#define STRETCH 3   /* the most pads that one write reserves */
#define TOP_UP  1   /* the first unit of the one top-up, which both sites hold */

mtype = { Hello, Deposit, Stored, Abort };
mtype = {   /* what a daemon does next */
    Idle, SayHello, HearHello, Hold, SayDeposit, HearDeposit, SayStored, SayAbort, HearStored, Settle, Rest, End
};

typedef Message {
    mtype kind;
    byte offset; byte pad; byte secret;                 /* its tag */
    byte deposits; byte last_change; byte share_head; byte run_number;
    Change change
}

typedef Memory {        /* what a crash loses */
    mtype step = Idle;
    byte position[2];   /* Pad._position, in each lane of tags */
    byte window_end;    /* of the stretch that is reserved in its own */
    byte secret;        /* of this session */
    bool in_greeting;
    Change plan         /* Alice's */
}

Memory memory[2];
chan inbox[2] = [2] of { Message };
hidden Message message;
bool is_connected, is_starved, is_refused;
byte faults_left;
byte units = TOP_UP + LANES;    /* the next new one */
byte change_ids;

#define STEP(site) memory[site].step
#define PLAN memory[ALICE].plan

/* ---- Messages ---- */

/* Pad.draw and AuthenticatedStream.send. Hello and Stored tell how far the share is handed out: commit.own_share. */
inline send(me, what, next) {
    find_first(me, tags_of(me), memory[me].position[me]);
    if
    :: place == NOWHERE -> printf("  no pad is left\n"); is_starved = !PENDING(me).kind; STEP(me) = End
    :: else ->
        if
        :: place >= memory[me].window_end ->    /* transactions.reserve */
            memory[me].window_end = place + min(STRETCH, (end_of(me, tags_of(me)) - place + 1) / 2);
            when(flaw != PADS_RESERVED_IN_MEMORY, LANE(me, tags_of(me)).reserved = memory[me].window_end)
        :: else
        fi;
        memory[me].position[me] = place + 1;
        message.kind = what;
        message.offset = place; message.pad = CELL(me, tags_of(me), place); message.secret = memory[me].secret;
        message.deposits = disk[me].deposits; message.last_change = disk[me].last_change;
        message.share_head = (what == Hello || what == Stored -> LANE(me, share_of(me)).head : 0);
        message.run_number = (what == Hello || what == Stored -> disk[me].last_run : 0);
        copy_change(message.change, PENDING(me));
        printf("  "); printm(message.kind); printf(", under pad %d\n", message.pad);
        when(STEP(peer(me)) != Idle, inbox[peer(me)] ! message);
        observe_pad(me, place);
        STEP(me) = next
    fi
}

/* Pad.follow and AuthenticatedStream.receive. If the tag fails, the step is End. */
inline receive(me, next) {
    inbox[me] ? message;
    l = tags_of(peer(me));
    if
    :: message.offset >= memory[me].position[l] && CELL(me, l, message.offset) == message.pad &&
       message.secret == memory[me].secret ->
        memory[me].position[l] = message.offset + 1;
        STEP(me) = next
    :: else ->
        printf("  its tag fails\n");
        require(NO_SPLIT_POOLS, CELL(me, l, message.offset) == GAP);
        STEP(me) = End
    fi
}

/* commit.note_peer_share */
inline hear_share(me) {
    observe_record(me, share_of(peer(me)), message.share_head);
    note_peer_share(me, message.run_number, message.share_head)
}

/* transactions.settle, of Connection.spendings. The code also writes down the peer's pads in between (Pad.spend). */
inline settle_pads(me) {
    observe_record(me, tags_of(peer(me)), memory[me].position[peer(me)]);
    for (l : ALICE_TAGS .. BOB_TAGS) { settle(me, l, memory[me].position[l]) }
    memory[me].window_end = 0
}

inline forget_session(me) {
    STEP(me) = Idle;
    memory[me].position[ALICE] = 0; memory[me].position[BOB] = 0; memory[me].window_end = 0;
    memory[me].secret = 0; memory[me].in_greeting = false;
    clear_change(memory[me].plan);
    do :: nempty(inbox[me]) -> inbox[me] ? message :: empty(inbox[me]) -> break od;
    is_connected = false;
    disk[me].run_is_open = false    /* runs.close */
}

/* ---- The meeting, which costs no pad: Node.attend ---- */

hidden byte s;      /* a site */
hidden byte is_admitted, is_outdated[2], run_end;

/* commit.is_behind */
#define differs(id, other_id) (flaw != NO_CHANGE_IDS && (id) != (other_id))
#define is_behind(me, peer_deposits, peer_last_change) \
    (peer_deposits == disk[me].deposits + 1 && PENDING(me).kind -> differs(peer_last_change, PENDING(me).id) : \
     peer_deposits > disk[me].deposits || \
     peer_deposits == disk[me].deposits && differs(peer_last_change, disk[me].last_change))

/* admission.admit. Bob never has pending secrets. A site that is too old is told so under its own newest secret. */
#define has_pending_secret (PENDING(ALICE).kind == NewSecrets && flaw != NO_ADMISSION_UNDER_PENDING)
inline admit() {
    n = min(disk[ALICE].generation + has_pending_secret, disk[BOB].generation);
    is_admitted = (n > disk[ALICE].generation -> PENDING(ALICE).unit : disk[ALICE].secret[n]) == disk[BOB].secret[n];
    for (s : ALICE .. BOB) { is_outdated[s] = is_admitted && n < disk[peer(s)].generation }
    is_admitted = is_admitted && !is_outdated[ALICE] && !is_outdated[BOB]
}

/* introduction._is_current */
inline introduce(me) {
    is_outdated[me] = is_behind(me, disk[peer(me)].deposits, disk[peer(me)].last_change) ||
                      used(peer(me), tags_of(me)) > used(me, tags_of(me)) ||
                      used(peer(me), share_of(me)) > used(me, share_of(me));
    /* runs.explain: each run ends where the next begins. One that is unknown must lie before them all. */
    for (n : 1 .. MAX_TAKES) {
        run_end = LANE(me, share_of(me)).head;
        for (c : 1 .. MAX_TAKES) {
            when(c > n || disk[me].run_start[n] == NOWHERE, run_end = min(run_end, disk[me].run_start[c]))
        }
        when(flaw != NO_RUN_NUMBERS && disk[peer(me)].peer_run[n] > run_end, is_outdated[me] = true)
    }
}

/* Handshake.agree, and transactions.adopt_gaps */
inline agree(me) {
    disk[me].unconfirmed = false;
    for (l : 0 .. LANES - 1) {
        for (c : 0 .. extent(peer(me), l) - 1) {
            when(CELL(peer(me), l, c) == GAP && flaw != GAPS_ARE_NOT_TOLD, make_gap(me, l, c))
        }
    }
    memory[me].position[ALICE] = next_unused(me, ALICE_TAGS);
    memory[me].position[BOB] = next_unused(me, BOB_TAGS);
    memory[me].secret = disk[BOB].secret[disk[BOB].generation]
}

/* Bob dials again and again. After a rollback a refusal is an end; before one, it would be an endless loop. */
proctype Meeting() {
    do
    :: d_step {
        STEP(ALICE) == Idle && STEP(BOB) == Idle && !is_starved && !is_refused ->
        admit();
        if :: is_admitted -> for (s : ALICE .. BOB) { introduce(s) } :: else fi;
        if
        :: is_admitted && !is_outdated[ALICE] && !is_outdated[BOB] ->
            printf("A session begins\n");
            observe_session();
            for (s : ALICE .. BOB) { agree(s) }
            STEP(ALICE) = HearHello; STEP(BOB) = SayHello; is_connected = true
        :: else ->      /* Node._turn_away */
            printf("A session is refused (outdated: Alice %d, Bob %d)\n", is_outdated[ALICE], is_outdated[BOB]);
            for (s : ALICE .. BOB) { when(is_outdated[s], disk[s].unconfirmed = true) }
            observe_refusal();
            is_refused = is_restored
        fi
    }
    od
}

/* ---- Alice ---- */

#define wants_change (disk[ALICE].deposits < changes)

/* The check in commit.resolve */
#define pools_disagree(me) \
    (is_behind(me, message.deposits, message.last_change) || disk[me].deposits > message.deposits)

/* Maintenance.choose and .offer. The code chooses by need; here she may choose any of these, and makes a block if
   the lane has no unit for it. A Discard names the next unused unit, and a Move or NewSecrets the last. */
inline choose_change() {
    if
    :: PLAN.kind = BlockKey
    :: !disk[ALICE].has_top_up -> PLAN.kind = PreSharedKey; PLAN.unit = TOP_UP
    :: PLAN.kind = NewSecrets; PLAN.from = SECRETS
    :: PLAN.kind = Discard; PLAN.from = ALICE_TAGS
    :: PLAN.kind = Discard; PLAN.from = BOB_TAGS
    :: PLAN.kind = Discard; PLAN.from = ALICE_SHARE
    :: PLAN.kind = Discard; PLAN.from = BOB_SHARE
    :: PLAN.kind = Move; PLAN.from = ALICE_TAGS;  PLAN.to = BOB_TAGS
    :: PLAN.kind = Move; PLAN.from = BOB_TAGS;    PLAN.to = ALICE_TAGS
    :: PLAN.kind = Move; PLAN.from = ALICE_SHARE; PLAN.to = BOB_TAGS
    :: PLAN.kind = Move; PLAN.from = BOB_SHARE;   PLAN.to = ALICE_TAGS
    fi;
    d_step {
        if
        :: PLAN.kind == Discard -> n = used(ALICE, PLAN.from); find_first(ALICE, PLAN.from, n)
        :: PLAN.kind == Move || PLAN.kind == NewSecrets -> find_last(ALICE, PLAN.from)
        :: else -> place = 0
        fi;
        PLAN.at = place;
        when(place == NOWHERE, clear_change(PLAN); PLAN.kind = BlockKey);
        memory[ALICE].in_greeting = PLAN.kind != BlockKey
    }
}

proctype Alice() {
    do
    :: d_step {     /* Handshake._hear_hello and commit.resolve */
        STEP(ALICE) == HearHello && nempty(inbox[ALICE]) ->
        printf("Alice hears Hello\n");
        receive(ALICE, SayHello);
        when(pools_disagree(ALICE), STEP(ALICE) = End);
        if
        :: STEP(ALICE) != End ->
            hear_share(ALICE);
            n = message.deposits > disk[ALICE].deposits;
            when(flaw == RESOLVE_ALWAYS_RELEASES, n = true);
            when(flaw == RESOLVE_ALWAYS_ABANDONS, n = false);
            if
            :: PENDING(ALICE).kind && n -> printf("  and releases her change\n"); release(ALICE)
            :: PENDING(ALICE).kind && !n -> printf("  and abandons her change\n"); abandon(ALICE)
            :: else
            fi;
            compare_pools()
        :: else
        fi
    }
    :: atomic {     /* Handshake.greet */
        STEP(ALICE) == SayHello ->
        d_step { printf("Alice sends\n"); settle_pads(ALICE); send(ALICE, Hello, Rest) }
        if :: STEP(ALICE) == Rest && wants_change -> choose_change(); STEP(ALICE) = Hold :: else fi
    }
    :: d_step {     /* commit.offer: the change is pending, ... */
        STEP(ALICE) == Hold ->
        when(PLAN.kind == BlockKey, PLAN.unit = units; units = units + LANES);
        change_ids++; PLAN.id = change_ids;
        printf("Alice holds a change: "); printm(PLAN.kind); printf(" (lane %d, place %d)\n", PLAN.from, PLAN.at);
        copy_change(PENDING(ALICE), PLAN); clear_change(PLAN);
        hold(ALICE);
        STEP(ALICE) = (PENDING(ALICE).kind -> SayDeposit : End)
    }
    :: d_step {     /* ... she says so, ... */
        STEP(ALICE) == SayDeposit ->
        printf("Alice sends\n");
        send(ALICE, Deposit, HearStored);
        if :: flaw == ALICE_RELEASES_BEFORE_STORED -> release(ALICE) :: else fi
    }
    :: d_step {     /* ... and Bob's answer settles it. */
        STEP(ALICE) == HearStored && nempty(inbox[ALICE]) ->
        printf("Alice hears the answer\n");
        receive(ALICE, Settle);
        if
        :: STEP(ALICE) != End && PENDING(ALICE).kind ->
            if
            :: message.kind == Stored -> hear_share(ALICE); release(ALICE)
            :: message.kind == Abort -> abandon(ALICE)
            fi;
            compare_pools()
        :: else
        fi;
        when(memory[ALICE].in_greeting, STEP(ALICE) = End)
    }
    :: atomic {     /* Scheduler._run and .make_blocks: another block, or a new session for another kind of change */
        STEP(ALICE) == Settle ->
        d_step { printf("Alice closes the block\n"); settle_pads(ALICE) }
        if
        :: wants_change -> PLAN.kind = BlockKey; STEP(ALICE) = Hold
        :: wants_change -> STEP(ALICE) = End
        :: else -> STEP(ALICE) = Rest
        fi
    }
    :: d_step {     /* Scheduler.session */
        STEP(ALICE) == End || STEP(ALICE) != Idle && !is_connected ->
        printf("Alice ends her session\n");
        settle_pads(ALICE); forget_session(ALICE)
    }
    od
}

/* ---- Bob ---- */

proctype Bob() {
    do
    :: d_step {     /* Handshake.greet */
        STEP(BOB) == SayHello ->
        printf("Bob sends\n");
        send(BOB, Hello, HearHello)
    }
    :: d_step {     /* Handshake._hear_hello */
        STEP(BOB) == HearHello && nempty(inbox[BOB]) ->
        printf("Bob hears Hello\n");
        receive(BOB, HearDeposit);
        when(pools_disagree(BOB), STEP(BOB) = End);
        if :: STEP(BOB) != End -> hear_share(BOB); settle_pads(BOB) :: else fi
    }
    :: atomic {     /* commit.accept and changes.apply, or else Block.accept_key finds that a block's keys differ */
        STEP(BOB) == HearDeposit && nempty(inbox[BOB]) ->
        if
        :: STEP(BOB) = SayStored
        :: faults_left > 0 && PENDING(ALICE).kind == BlockKey -> faults_left--; STEP(BOB) = SayAbort
        fi;
        d_step {
            printf("Bob hears Deposit\n");
            receive(BOB, STEP(BOB));
            if
            :: STEP(BOB) == SayStored ->
                copy_change(PENDING(BOB), message.change);
                hold(BOB);
                if :: PENDING(BOB).kind -> printf("  and applies it\n"); release(BOB) :: else -> STEP(BOB) = End fi
            :: else
            fi
        }
    }
    :: d_step {     /* commit.accept, or Channel.abort */
        STEP(BOB) == SayStored || STEP(BOB) == SayAbort ->
        printf("Bob sends\n");
        n = (STEP(BOB) == SayStored -> Stored : Abort);
        send(BOB, n, Settle)
    }
    :: d_step {     /* Scheduler._run */
        STEP(BOB) == Settle ->
        printf("Bob writes down the pads that were used\n");
        settle_pads(BOB);
        STEP(BOB) = HearDeposit
    }
    :: d_step {     /* Scheduler.session */
        STEP(BOB) == End || STEP(BOB) != Idle && !is_connected ->
        printf("Bob ends his session\n");
        settle_pads(BOB); forget_session(BOB)
    }
    od
}
