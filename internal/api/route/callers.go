package route

// Caller is a way to authenticate. Its value is the name of a security scheme in the document.
type Caller string

// The ways to authenticate. Anonymous is for a route that takes a token but does not always need one.
const (
	Anonymous      Caller = "none"
	Operator       Caller = "operator"
	Person         Caller = "personal"
	ProxyToken     Caller = "proxy"
	AppToken       Caller = "app"
	SignedIn       Caller = "signin"
	Teams          Caller = "teams"
	AppSecret      Caller = "appSecret"
	PublishableKey Caller = "publishableKey"
	Session        Caller = "session"
)

// The sets of callers that many routes share.
var (
	OperatorOnly = []Caller{Operator}
	PeopleOnly   = []Caller{Person}
	// Owners are those who can own credentials and grants.
	Owners = []Caller{Operator, Person}
	// Programs are those who make calls under a grant.
	Programs = []Caller{ProxyToken, AppToken}
	// SignedInUsers are the users of an app who have signed in with their own AI account.
	SignedInUsers = []Caller{SignedIn}
	// PageReaders may open the console's pages, and FormSenders may also send their forms.
	PageReaders = []Caller{Session, Operator, Person}
	FormSenders = []Caller{Session}
)

func securitySchemes() map[Caller]object {
	bearer := func(text string) object { return object{"type": "http", "scheme": "bearer", "description": text} }
	key := func(in, name, text string) object {
		return object{"type": "apiKey", "in": in, "name": name, "description": text}
	}
	return map[Caller]object{
		Operator:       bearer("The operator token."),
		Person:         bearer("A personal token. The person's role, and what they own, decide what it may do."),
		ProxyToken:     bearer("A token from POST /aivault/tokens/proxy."),
		AppToken:       bearer("A token from POST /tokens. One that is bound to a key goes as `Authorization: DPoP`, with a proof."),
		SignedIn:       bearer("The JWT of a sign-in. With `--signin apps`, the app names itself too, as for POST /auth/start."),
		Teams:          bearer("The Bot Framework's JWT."),
		AppSecret:      key("header", "X-AuthAI-Secret", "A registered app's secret. A page is known by its Origin instead."),
		PublishableKey: key("header", "X-AuthAI-Publishable-Key", "A registered app's key for pages."),
		Session:        key("cookie", "keyvalet_session", "A console log-in. Over HTTPS the name begins with __Host-. A form also carries the log-in's `pair` field."),
	}
}
