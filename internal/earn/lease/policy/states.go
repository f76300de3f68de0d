package policy

// State is where a request stands.
type State string

// The nine states, and New for a request that is being made.
const (
	New            State = ""
	Pending        State = "PENDING"
	RequiresTriage State = "REQUIRES_TRIAGE"
	Approved       State = "APPROVED"
	Issued         State = "ISSUED"
	RenewalPending State = "RENEWAL_PENDING"
	Denied         State = "DENIED"
	Expired        State = "EXPIRED"
	Released       State = "RELEASED"
	Unfulfillable  State = "UNFULFILLABLE"
)

// Action is what happens to a request.
type Action string

// The actions of people, and then those of the broker.
const (
	Request Action = "request"
	Approve Action = "approve"
	Deny    Action = "deny"
	Renew   Action = "renew"
	Issue   Action = "issue"
	Release Action = "release"

	Triage Action = "triage"
	Fulfil Action = "fulfil"
	Fail   Action = "fail"
	Expire Action = "expire"
)

// moves is every legal move. A state that is not here is final.
var moves = map[State]map[Action]State{
	New:            {Request: Pending, Triage: RequiresTriage, Approve: Approved, Deny: Denied},
	Pending:        {Approve: Approved, Deny: Denied, Release: Released, Expire: Expired},
	RequiresTriage: {Approve: Approved, Deny: Denied, Release: Released, Expire: Expired},
	Approved:       {Fulfil: Issued, Fail: Unfulfillable, Release: Released, Expire: Expired},
	Issued:         {Issue: Issued, Renew: RenewalPending, Fail: Unfulfillable, Release: Released, Expire: Expired},
	RenewalPending: {Issue: RenewalPending, Approve: Issued, Deny: Issued, Fail: Unfulfillable, Release: Released, Expire: Expired},
}

// After returns the state to which an action leads, if it is legal.
func (s State) After(a Action) (State, bool) {
	next, legal := moves[s][a]
	return next, legal
}

// Open reports whether anything can still happen.
func (s State) Open() bool { return moves[s] != nil }

// Waiting reports whether someone must approve or deny.
func (s State) Waiting() bool { return s == Pending || s == RequiresTriage || s == RenewalPending }

// Leased reports whether the lease is running.
func (s State) Leased() bool { return s == Approved || s == Issued || s == RenewalPending }
