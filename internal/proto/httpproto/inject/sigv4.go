package inject

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

const payloadHeader = "X-Amz-Content-Sha256"

var awsName = lazy.Regexp(`^[a-z0-9][a-z0-9-]{0,62}$`)

// sigV4 signs requests to one AWS service.
type sigV4 struct {
	signer          *v4.Signer
	keys            aws.Credentials
	service, region string
}

func newSigV4(s spec) (Strategy, error) {
	a := &sigV4{
		service: cmp.Or(s.Service, "s3"), region: cmp.Or(s.text("region"), s.Region, "us-east-1"),
		keys: aws.Credentials{ // The capitalised names are those that the AWS CLI prints.
			AccessKeyID: s.text("accessKeyId", "AccessKeyId"), SecretAccessKey: s.text("secretAccessKey", "SecretAccessKey"), SessionToken: s.text("sessionToken", "SessionToken"),
		},
	}
	if s.Variant != nil && s.Variant.Region != "" { // A global service is always signed for one region.
		a.region = s.Variant.Region
	}
	if a.keys.AccessKeyID == "" || a.keys.SecretAccessKey == "" {
		return nil, shapeError(`{"accessKeyId": "…", "secretAccessKey": "…", "region": "…"}, and "sessionToken" if there is one`)
	}
	if !awsName().MatchString(a.region) || !awsName().MatchString(a.service) {
		return nil, fault.Invalid("the AWS region or service is not a valid name").Try("they look like eu-west-1 and s3")
	}
	a.signer = v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = a.service == "s3" })
	return a, oneLine(a.keys.AccessKeyID + a.keys.SessionToken)
}

func (a *sigV4) Needs() Needs {
	return Needs{
		Params: []string{"X-Amz-Signature", "X-Amz-Credential", "X-Amz-Algorithm", "X-Amz-Security-Token", "AWSAccessKeyId"},
		Region: a.region,
		// S3 takes an unsigned payload, or the hash that the caller states, so its uploads stream.
		Body: func(h http.Header) (bool, error) {
			if strings.HasPrefix(h.Get(payloadHeader), "STREAMING-AWS4-") {
				return false, fault.Invalid("the body's chunks are signed with a key that AWS does not know").Try("turn off chunked encoding or payload signing in the SDK")
			}
			return a.service != "s3", nil
		},
	}
}

func (a *sigV4) Inject(r *http.Request) ([]string, error) {
	hash := r.Header.Get(payloadHeader)
	if streamed := r.Body != nil && r.GetBody == nil; streamed || a.service == "s3" && hash != "" {
		hash = cmp.Or(hash, "UNSIGNED-PAYLOAD")
	} else {
		sum := sha256.New()
		writeBody(sum, r)
		hash = hex.EncodeToString(sum.Sum(nil))
	}
	if a.service == "s3" {
		r.Header.Set(payloadHeader, hash)
		r.URL.RawPath = httpbinding.EscapePath(r.URL.Path, false) // S3 checks the signature against this spelling of an object's key.
	}
	// The signer would silently drop a parameter that has a semicolon.
	r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, ";", "%3B")
	return []string{a.keys.SecretAccessKey, a.keys.SessionToken}, a.signer.SignHTTP(r.Context(), a.keys, r, hash, a.service, a.region, time.Now())
}
