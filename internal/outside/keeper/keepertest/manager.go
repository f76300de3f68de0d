package keepertest

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	_ "unsafe" // for go:linkname

	_ "github.com/keeper-security/secrets-manager-go/core" // its keys must be set before init replaces them
)

const clientID = "ZmFrZS1jbGllbnQ="

type object = map[string]any

// serverKeys are compiled into the SDK, which offers no way to name others.
//
//go:linkname serverKeys github.com/keeper-security/secrets-manager-go/core.keeperServerPublicKeys
var serverKeys map[string]string

func init() {
	for id := range serverKeys {
		serverKeys[id] = urlText(serverKey(id).PublicKey().Bytes())
	}
}

func hash(data []byte) []byte { return new(sha256.Sum256(data))[:] }

func serverKey(id string) *ecdh.PrivateKey { return must(ecdh.P256().NewPrivateKey(hash([]byte(id)))) }

func newClientKey() []byte {
	return must(x509.MarshalPKCS8PrivateKey(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))
}

func gcm(key []byte) cipher.AEAD { return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key)))) }

func seal(key, data []byte) []byte { return gcm(key).Seal(nil, nil, data, nil) }

func sealCBC(key, data []byte) []byte {
	pad, iv := aes.BlockSize-len(data)%aes.BlockSize, random(aes.BlockSize)
	data = append(data, bytes.Repeat([]byte{byte(pad)}, pad)...)
	cipher.NewCBCEncrypter(must(aes.NewCipher(key)), iv).CryptBlocks(data, data)
	return append(iv, data...)
}

// Application returns a bound configuration for the SDK.
func (v Vault) Application() string {
	s := v.State()
	return string(must(json.Marshal(object{"hostname": "keeper.example.com", "clientId": clientID, "privateKey": text(s.ClientKey), "appKey": text(s.AppKey)})))
}

// ServeHTTP is the Secrets Manager. Its faults are hang, down, denied, 403 and 429 (throttles), key-loop, not-json, wrong-shape, empty, record and folder.
func (v Vault) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	step := strings.TrimPrefix(r.URL.Path, "/api/rest/sm/v1/")
	v.Change(func(s *State) { s.Calls[step]++ })
	s := v.State()
	refuse := func(status int, body object) {
		w.WriteHeader(status)
		body["message"] = Password
		_ = json.NewEncoder(w).Encode(body)
	}
	key, wanted, ok := s.open(r)
	switch fault := s.Faults[step]; {
	case r.Method != http.MethodPost || step != "get_secret" && step != "get_folders":
		http.NotFound(w, r)
	case r.Header.Get("PublicKeyId") != s.KeyID || fault == "key-loop":
		refuse(http.StatusUnauthorized, object{"error": "key", "key_id": json.Number(s.KeyID)})
	case !ok || fault == "denied":
		refuse(http.StatusForbidden, object{"result_code": "access_denied"})
	case fault == "hang":
		<-r.Context().Done()
	case fault == "down":
		http.Error(w, Password, http.StatusBadGateway)
	case fault == "403":
		refuse(http.StatusForbidden, object{"error": "throttled"})
	case fault == "429":
		refuse(http.StatusTooManyRequests, object{"error": "throttled", "retry_after": 30})
	default:
		answer := map[string]string{"not-json": Password, "wrong-shape": `{"records":[7],"folders":[7]}`, "empty": "{}"}[fault]
		if answer == "" {
			answer = string(must(json.Marshal(s.answer(step, wanted, fault))))
		}
		_, _ = w.Write(seal(key, []byte(answer)))
	}
}

// open checks a request's signature and client, and returns its transmission key and the records that it asks for.
func (s *State) open(r *http.Request) (key []byte, wanted []string, ok bool) {
	body, _ := io.ReadAll(r.Body)
	wrapped, _ := base64.StdEncoding.DecodeString(r.Header.Get("TransmissionKey"))
	signature, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("Authorization"), "Signature "))
	client := must(x509.ParsePKCS8PrivateKey(s.ClientKey)).(*ecdsa.PrivateKey)
	if !ecdsa.VerifyASN1(&client.PublicKey, hash(slices.Concat(wrapped, body)), signature) {
		return nil, nil, false
	}
	shared := must(serverKey(r.Header.Get("PublicKeyId")).ECDH(must(ecdh.P256().NewPublicKey(wrapped[:65]))))
	key = must(gcm(hash(shared)).Open(nil, nil, wrapped[65:], nil))
	var payload struct {
		ClientID         string
		RequestedRecords []string
	}
	check(json.Unmarshal(must(gcm(key).Open(nil, nil, body, nil)), &payload))
	return key, payload.RequestedRecords, payload.ClientID == clientID
}

func (s *State) answer(step string, wanted []string, fault string) object {
	// damage seals under the wrong key.
	damage := func(part string, key []byte) []byte {
		if fault == part {
			return random(32)
		}
		return key
	}
	records := func(folder string, folderKey []byte) (list []object) {
		for uid, r := range s.Records {
			if r.Folder == folder && (wanted == nil || slices.Contains(wanted, uid)) {
				key, data := random(32), must(json.Marshal(object{"title": r.Title, "type": "login", "fields": []object{{"type": "password", "value": []string{Password}}}}))
				list = append(list, object{"recordUid": uid, "revision": r.Revision, "recordKey": text(seal(folderKey, key)), "data": text(seal(damage("record", key), data))})
			}
		}
		return list
	}
	var folders []object
	for uid, f := range s.Folders {
		key := random(32)
		folder := object{"folderUid": uid, "folderKey": text(seal(damage("folder", s.AppKey), key))}
		if step == "get_folders" {
			folder["data"] = text(sealCBC(key, must(json.Marshal(object{"name": f.Name}))))
		} else {
			folder["records"] = records(uid, key)
		}
		folders = append(folders, folder)
	}
	if step == "get_folders" {
		return object{"folders": folders}
	}
	return object{"records": records("", s.AppKey), "folders": folders}
}
