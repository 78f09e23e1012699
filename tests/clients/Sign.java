import java.security.KeyStore;
import java.security.PrivateKey;
import java.security.Provider;
import java.security.Security;
import java.security.Signature;

/** Signs twice with each named key through SunPKCS11, and checks with Java's own provider. */
public class Sign {
    public static void main(String[] arguments) throws Exception {
        Provider provider = Security.getProvider("SunPKCS11").configure(arguments[0]);
        KeyStore store = KeyStore.getInstance("PKCS11", provider);
        store.load(null, "123456".toCharArray());
        System.out.println(store.size());
        for (String purpose : new String[] {"PIV Authentication", "Digital Signature"}) {
            String alias = "Certificate for " + purpose;
            for (int round = 0; round < 2; round++) {
                Signature signer = Signature.getInstance(arguments[1], provider);
                signer.initSign((PrivateKey) store.getKey(alias, null));
                signer.update("data".getBytes());
                Signature checker = Signature.getInstance(arguments[1]);
                checker.initVerify(store.getCertificate(alias));
                checker.update("data".getBytes());
                System.out.println(checker.verify(signer.sign()));
            }
        }
    }
}
